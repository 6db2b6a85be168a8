"""Seeded random media that are hard to extrapolate, with their exact Ā and b̄.

Each is a product of media on the line, so its exact values come from quadrature alone.
Run this file to try many: python tests/accuracy/families.py COUNT [FIRST_SEED [BASIS]]
"""

import re
import sys
from typing import NamedTuple

import numpy as np


class Line(NamedTuple):
    """A medium of period 1 in divergence form. The formulas are in t, and are also NumPy's."""

    diffusion: str = "1"
    drift: str = "0"
    potential: str = "0"


def exact_values(line, points=2**16, breaks=()):
    """Ā and b̄, by the trapezoidal rule on two grids and one step of Richardson's. The formulas may jump at `breaks`."""
    return (4 * _by_quadrature(line, 2 * points, breaks) - _by_quadrature(line, points, breaks)) / 3


def _by_quadrature(line, points, breaks):
    ends = np.unique([0, *breaks, 1])
    t = np.linspace(ends[:-1] + 4e-16, ends[1:] - 4e-16, points + 1).T.ravel()
    a, v, V = (eval(formula, vars(np), {"t": t}) + 0 * t for formula in line)
    halves = np.diff(t) / 2
    U = V - np.append(0, np.cumsum((v[1:] / a[1:] + v[:-1] / a[:-1]) * halves))

    def log_integrals(logs):
        """From 0 to each point, and from there to 1. Logarithms, so that high barriers lose no digits."""
        pieces = np.logaddexp(logs[1:], logs[:-1]) + np.log(halves)
        before, after = np.logaddexp.accumulate(pieces), np.logaddexp.accumulate(pieces[::-1])[::-1]
        return np.append(-np.inf, before), np.append(after, -np.inf)

    # r = e^-U ∫e^U/a over the period ahead, and 1 + χ' = e^U/a ∫e^-U over the period behind.
    fall = U[0] - U[-1]
    before, after = log_integrals(U - np.log(a))
    log_r = np.logaddexp(after, before - fall) - U
    before, after = log_integrals(-U)
    log_g = np.logaddexp(before, after - fall) + U - np.log(a)
    mass, slope, energy = (log_integrals(logs)[0][-1] for logs in (log_r, log_g, np.log(a) + log_r + 2 * log_g))
    return np.array([np.exp(energy - mass - 2 * slope), -np.expm1(-fall) * np.exp(-mass)])


def product_case(*lines):
    """The case whose axes are these independent media, and its exact Ā and b̄."""
    along = [[re.sub(r"\bt\b", f"y{k + 1}", formula) for formula in line] for k, line in enumerate(lines)]
    diffusion, drift, potential = map(list, zip(*along, strict=True))
    case = {
        "dimension": len(lines),
        "form": "divergence",
        "diffusion": diffusion,
        "drift": drift,
        "potential": " + ".join(f"({term})" for term in potential),
    }
    diffusions, drifts = np.transpose([exact_values(line) for line in lines])
    return case, np.diag(diffusions), drifts


def _between(rng, low, high):
    return float(f"{np.exp(rng.uniform(np.log(low), np.log(high))):.6g}")


def _wave(rng):
    """Half of them are in line with the meshes, as users' formulas mostly are."""
    phase = rng.choice([0, np.pi / 2, rng.uniform(0, 2 * np.pi), rng.uniform(0, 2 * np.pi)])
    return f"sin({rng.choice([2, 2, 2, 4])}*pi*t + {float(phase)!r})"


# `width` is how much wider than in 1D the narrowest feature is, so that every dimension is affordable.
def channel(rng, width):
    return Line(potential=f"-log({1 + _between(rng, 3e-4 * width**2, 0.5)} + {_wave(rng)})")


def neck(rng, width):
    return Line(diffusion=f"{1 + _between(rng, 3e-4 * width**2, 0.5)} + {_wave(rng)}")


def front(rng, width):
    return Line(diffusion=f"1 + {rng.uniform(0.3, 0.97):.4f}*tanh({_between(rng, 1.5, 80 / width)}*{_wave(rng)})")


def barrier(rng, width):
    height = rng.choice([-1, 1, 1]) * rng.uniform(0.5, 6 if width == 1 else 3)
    return Line(potential=f"{height:.4f}*exp(({_wave(rng)} - 1)*{_between(rng, 1, 1000 / width**2)})")


def spike(rng, width):
    height = _between(rng, 0.3, 20)
    return Line(diffusion=f"1/(1 + {height}/(1 + {_between(rng, 1, 2000 / width**2)}*(1 + {_wave(rng)})))")


def tilted(rng, width):
    line = rng.choice([channel, neck, front, barrier])(rng, width)
    return line._replace(drift=f"{_between(rng, 0.1, 5)}*({line.diffusion})")


def ratchet(rng, width):
    force = _between(rng, 1, 15 if width == 1 else 6)
    return Line(drift=f"{force}*tanh({_between(rng, 1.5, 40 / width)}*{_wave(rng)}) + {rng.uniform(-3, 3):.4f}")


KINDS = (channel, neck, front, barrier, spike, tilted, ratchet)


def random_case(seed):
    """Six in ten are 1D, three 2D and one 3D."""
    rng = np.random.default_rng([12, seed])
    dimension = {7: 2, 8: 2, 3: 2, 9: 3}.get(seed % 10, 1)
    return product_case(*(rng.choice(KINDS)(rng, {1: 1, 2: 8, 3: 25}[dimension]) for _ in range(dimension)))


def tolerances(dimension):
    return [1e-2, 1e-3, 1e-4, 1e-5, 1e-6][: {1: 5, 2: 5, 3: 3}[dimension]]


def errors_over_estimates(result, diffusion, drift):
    """For Ā and for b̄; neither may exceed 1. The exact values have about ten digits."""
    error = np.linalg.norm(result.effective_diffusion - diffusion) / np.linalg.norm(diffusion)
    drift_error = np.linalg.norm(result.effective_drift - drift)
    slack = 1e-10 * (np.linalg.norm(drift) + np.linalg.norm(diffusion))
    return error / (result.error_estimate + 1e-10), drift_error / (result.convergence["drift_error"] + slack)


def main(count, first=0, basis="p1"):
    import driftcell

    print("seed tolerance vertices error/estimate drift_error/estimate")
    for seed in range(int(first), int(first) + int(count)):
        case, diffusion, drift = random_case(seed)
        for tolerance in tolerances(len(drift)):
            result = driftcell.solve(case, tolerance=tolerance, basis=basis)
            print(seed, tolerance, result.vertices, *errors_over_estimates(result, diffusion, drift), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
