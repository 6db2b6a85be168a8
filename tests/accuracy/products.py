"""Plain runs on seeded products of independent media, whose exact Ā and b̄ are those of the factors.

Every file `media_*.py` beside this one lists its kinds of media in `KINDS`. A kind is a function of a random
generator and of the dimension of the whole product, and gives a `Medium`. To try many in one process:

    PYTHONPATH=tests python -m accuracy.products COUNT [--first SEED] [--kinds NAME,...] [--dimensions 1,2]
"""

import argparse
import importlib
import math
import re
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

import driftcell
from accuracy.families import Line, exact_values

DIMENSIONS = (1, 1, 2, 1, 2, 1, 2, 1, 2, 3)  # by seed, in turn
KNOWN_TO = 1e-8  # the exact values


class Axis(NamedTuple):
    """The coefficients along one axis, and the exact entries of Ā and b̄ there."""

    diffusion: str
    drift: str
    effective_diffusion: float
    effective_drift: float


class Medium(NamedTuple):
    """Its formulas are in x, in y if it has two axes, and in the time t. All have the period 1."""

    axes: tuple[Axis, ...]
    potential: str = "0"
    form: str | None = None  # None if the diffusion does not vary in space, so that both forms mean the same

    @property
    def has_time(self):
        return any(re.search(r"\bt\b", axis.diffusion + " " + axis.drift) for axis in self.axes)


def on_a_line(diffusion="1", drift="0", potential="0"):
    """A smooth medium in divergence form, by quadrature. The formulas must also be NumPy's."""
    exact = exact_values(Line(*(re.sub(r"\bx\b", "t", formula) for formula in (diffusion, drift, potential))))
    form = "divergence" if re.search(r"\bx\b", diffusion) else None
    return Medium((Axis(diffusion, drift, *exact),), potential, form)


def between(rng, low, high):
    """Evenly in the logarithm, and with few digits."""
    return float(f"{np.exp(rng.uniform(np.log(low), np.log(high))):.4g}")


def all_kinds():
    modules = (path.stem for path in sorted(Path(__file__).parent.glob("media_*.py")))
    return {kind.__name__: kind for name in modules for kind in importlib.import_module(f"accuracy.{name}").KINDS}


class Product(NamedTuple):
    kinds: list[str]
    case: dict
    diffusion: np.ndarray
    drift: np.ndarray


def random_product(seed, names=None, dimensions=DIMENSIONS):
    """Of the kinds with these names. In one product of three, the factors run at rates far apart."""
    rng, kinds = np.random.default_rng([29, seed]), all_kinds()
    dimension, names = dimensions[seed % len(dimensions)], sorted(names or kinds)
    chosen, media = [], []
    for _ in range(100):
        name = str(rng.choice(names))
        trial = [*media, kinds[name](rng, dimension)]
        count = sum(len(medium.axes) for medium in trial)
        if count <= dimension and len({medium.form for medium in trial} - {None}) < 2:
            chosen, media = [*chosen, name], trial
            if count == dimension:
                break
    assert media, f"none of these kinds has as few as {dimension} axes"
    if rng.random() < 1 / 3:
        media = _at_other_rates(rng, media)
    return Product(chosen, *product_of(media))


def _at_other_rates(rng, media):
    """The last steady one is made faster or slower, until its Ā differs from the first by up to 1e10."""
    *others, last = sorted(media, key=lambda medium: not medium.has_time)
    if not others or last.has_time:
        return media
    ratio = others[0].axes[0].effective_diffusion / last.axes[0].effective_diffusion
    rate = float(f"{np.clip(ratio * 10 ** rng.uniform(-10, 10), 1e-10, 1e10):.1g}")
    axes = (Axis(f"{rate}*({a})", f"{rate}*({b})", rate * A, rate * B) for a, b, A, B in last.axes)
    return [*others, last._replace(axes=tuple(axes))]


def product_of(media):
    """The case with the axes of all these media, and its exact Ā and b̄."""
    axes, potentials = [], []
    for medium in media:
        names = {"x": f"y{len(axes) + 1}", "y": f"y{len(axes) + 2}"}

        def moved(formula, names=names):
            return re.sub(r"\b[xy]\b", lambda found: names[found[0]], formula)

        axes += [axis._replace(diffusion=moved(axis.diffusion), drift=moved(axis.drift)) for axis in medium.axes]
        potentials.append(f"({moved(medium.potential)})")
    diffusion, drift, exact_diffusion, exact_drift = map(list, zip(*axes, strict=True))
    case = {
        "dimension": len(axes),
        "form": next((medium.form for medium in media if medium.form), "divergence"),
        "diffusion": diffusion,
        "drift": drift,
        "potential": " + ".join(potentials),
    }
    if any(medium.has_time for medium in media):
        case["period"] = 1
    return case, np.diag(exact_diffusion), np.array(exact_drift)


class Outcome(NamedTuple):
    status: int  # as the command would end
    ratios: tuple[float, float]  # the error over its estimate, for Ā and for b̄. 0 where there is no estimate
    remark: str


def errors_over_estimates(result, diffusion, drift):
    """Both as the manual defines them, for a cell whose longest side is 1."""
    roots = np.sqrt(diffusion.diagonal())
    error = np.abs((result.effective_diffusion - diffusion) / np.outer(roots, roots)).max()
    estimate, drift_estimate = result.error_estimate, result.errors["effective_drift"]
    is_zero = np.linalg.norm(result.effective_drift) <= (result.convergence["drift_error"] or 0)
    size = diffusion.max() if is_zero else np.linalg.norm(drift)
    drift_error = np.linalg.norm(result.effective_drift - drift) - KNOWN_TO * (np.linalg.norm(drift) + diffusion.max())
    return (
        0.0 if estimate is None else float(error / (estimate + KNOWN_TO)),
        0.0 if drift_estimate is None or drift_error <= 0 else float(drift_error / max(size * drift_estimate, 1e-300)),
    )


def plain_run(case, diffusion, drift, **options):
    status, remark = 0, ""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            result = driftcell.solve(case, fields=False, **options)
        except driftcell.SolveError as error:
            status, remark, result = 3, str(error), error.result
        except driftcell.DriftcellError as error:
            status, remark, result = error.exit_status, str(error), None
    if result is None:
        return Outcome(status, (0.0, 0.0), remark)
    remark = f"{result.mesh}, estimate {result.error_estimate or math.nan:.0e}. {remark}"
    return Outcome(status, errors_over_estimates(result, diffusion, drift), remark)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("count", type=int)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--kinds", type=lambda text: text.split(","), help=", ".join(all_kinds()))
    parser.add_argument("--dimensions", type=lambda text: list(map(int, text.split(","))), default=DIMENSIONS)
    parser.add_argument("--basis", help="in place of the run's own choice")
    parser.add_argument("--resolution", type=int, help="one mesh, in place of the run's own choice")
    parser.add_argument("--wall-time", type=float, help="seconds for each run, to cut the slow ones short")
    parser.add_argument("--show", action="store_true", help="print each case")
    asked = parser.parse_args()
    options = {name: value for name in ("basis", "resolution", "wall_time") if (value := getattr(asked, name))}

    print("seed status error/estimate drift_error/estimate CPU_seconds kinds: remark")
    outcomes = {}
    for seed in range(asked.first, asked.first + asked.count):
        kinds, case, diffusion, drift = random_product(seed, asked.kinds, asked.dimensions)
        if asked.show:
            print(case, diffusion.diagonal(), drift, flush=True)
        started = time.process_time()
        outcomes[seed] = status, ratios, remark = plain_run(case, diffusion, drift, **options)
        numbers = f"{seed} {status} {ratios[0]:.2g} {ratios[1]:.2g} {time.process_time() - started:.1f}"
        print(f"{numbers} {' x '.join(kinds)}: {remark}", flush=True)

    worst = np.max([outcome.ratios for outcome in outcomes.values()], axis=0)
    print(f"Worst error over estimate: {worst[0]:.2g}, and {worst[1]:.2g} for the drift")
    print("Above their estimates:", [seed for seed, outcome in outcomes.items() if max(outcome.ratios) > 1])
    for status in sorted({3} | {outcome.status for outcome in outcomes.values()} - {0}):
        seeds = [seed for seed, outcome in outcomes.items() if outcome.status == status]
        print(f"Status {status}: {len(seeds) / asked.count:.1%}", seeds)


if __name__ == "__main__":
    main()
