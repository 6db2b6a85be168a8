"""Seeded random media for the Fourier basis: smooth ones, and some that only look smooth on a grid.

Run this file to try many: PYTHONPATH=tests python tests/accuracy/smooth_media.py COUNT [FIRST_SEED]
"""

import re
import sys

import numpy as np

from accuracy.families import Line, errors_over_estimates, exact_values, product_case, random_case

AXES = ("y1", "y2", "y3", "y4")


def waves(rng, dimension, count=3, highest=2):
    """A sum of plane waves of period 1 that stays between −1 and 1."""
    sizes = rng.uniform(0.3, 1, count)
    terms = []
    for size in sizes / sizes.sum():
        numbers = rng.integers(-highest, highest + 1, dimension)
        numbers[rng.integers(dimension)] |= 1  # so that it is not constant
        phase = " + ".join(f"{k}*{axis}" for k, axis in zip(numbers, AXES, strict=False))
        terms.append(f"{size:.4f}*sin(2*pi*({phase}) + {rng.uniform(0, 6):.3f})")
    return f"({' + '.join(terms)})"


def general(seed, dimension, highest=2):
    """Every coefficient varies. Odd seeds have the divergence form, and two seeds in three a potential."""
    rng = np.random.default_rng([17, dimension, seed])

    def wave():
        return waves(rng, dimension, highest=highest)

    A = [
        [f"1 + 0.5*{wave()}" if i == j else f"{0.4 / dimension}*{wave()}" for j in range(i + 1)]
        for i in range(dimension)
    ]
    return {
        "dimension": dimension,
        "form": ("nondivergence", "divergence")[seed % 2],
        "diffusion": [[A[max(i, j)][min(i, j)] for j in range(dimension)] for i in range(dimension)],
        "drift": [f"{rng.uniform(-3, 3):.3f} + {rng.uniform(1, 10):.3f}*{wave()}" for _ in range(dimension)],
        "potential": f"{rng.uniform(0.5, 2):.3f}*{wave()}" if seed % 3 else 0,
        "source": [wave() for _ in range(dimension)],
    }


def flow(seed):
    """An incompressible flow in the plane at a Péclet number of up to some hundred. Its period may divide the cell."""
    rng = np.random.default_rng([18, seed])
    repeats, drift = rng.choice([1, 1, 2, 5]), ["0", "0"]
    for _ in range(rng.integers(2, 4)):
        p, q = rng.integers(1, 3), rng.integers(-2, 3)
        wave = f"{rng.uniform(0.3, 1):.3f}*sin({2 * repeats}*pi*({p}*y1 + {q}*y2) + {rng.uniform(0, 6):.3f})"
        drift = [f"{drift[0]} + {q}*{wave}", f"{drift[1]} - {p}*{wave}"]
    return {"dimension": 2, "diffusion": float(10 ** rng.uniform(-2, -1) / repeats), "drift": drift}


def _hidden_in(rng, term):
    """A smooth line with `term` added to one of its coefficients."""
    size = f"{10 ** rng.uniform(-4, -0.5):.4g}"
    line = Line("2 + sin(2*pi*t)", f"{rng.uniform(-3, 3):.3f} + 3*cos(2*pi*t)", "0.5*sin(2*pi*t + 1)")
    field = rng.choice(Line._fields)
    return line._replace(**{field: f"{getattr(line, field)} + {size}*{20 if field == 'drift' else 1}*{term}"})


def short_wave(seed):
    """With exact values. The wave is a long one, or a constant, on many of the grids."""
    rng = np.random.default_rng([19, seed])
    k = rng.choice([24, 36, 48, 60, 72, 120, 144, 180, 240, 360]) + rng.integers(-1, 2)
    return product_case(_hidden_in(rng, f"cos({2 * k}*pi*t + {rng.choice([0, 1])})"))


def kink(seed):
    """With exact values. The third, fifth or seventh derivative jumps."""
    rng = np.random.default_rng([20, seed])
    return product_case(
        _hidden_in(rng, f"abs(sin(pi*(t - {rng.choice([0, 0.5, rng.random()]):.3f})))**{rng.choice([3, 5, 7])}")
    )


def wells(seed):
    """With exact values. Tilted wells that a drift makes, of up to 25 kT and often several to a period.

    In the plane, two independent such motions are seen along x = u + v and y = v, which couples the axes.
    """
    rng, is_plane = np.random.default_rng([22, seed]), seed % 2

    def force(most):
        size = np.pi * rng.uniform(4, most)
        second = f"{size * rng.uniform(0, 1.5):.3f}*sin({rng.choice([4, 6])}*pi*t + {rng.uniform(0, 6):.3f})"
        return f"{size * rng.choice([0, 0.02, 0.3, 0.8]):.3f} + {size:.3f}*sin(2*pi*t) + {second}"

    if not is_plane:
        return product_case(Line(drift=force(20)))
    u, v = force(9), force(9)
    diffusions, drifts = np.transpose([exact_values(Line(drift=each)) for each in (u, v)])
    u, v, shear = re.sub(r"\bt\b", "(x - y)", u), re.sub(r"\bt\b", "y", v), np.array([[1, 1], [0, 1]])
    case = {"dimension": 2, "diffusion": [[2, 1], [1, 1]], "drift": [f"{u} + {v}", v]}
    return case, shear @ np.diag(diffusions) @ shear.T, shear @ drifts


def main(count, first=0):
    import driftcell

    def solved_flow(seed):
        exact = driftcell.solve(flow(seed), tolerance=1e-9, basis="fourier", fields=False)
        return flow(seed), exact.effective_diffusion, exact.effective_drift

    print("family seed tolerance vertices error/estimate drift_error/estimate")
    for seed in range(first, first + count):
        for family in (short_wave, kink, random_case, solved_flow):
            case, diffusion, drift = family(seed)
            for tolerance in (1e-2, 1e-4, 1e-6, 1e-8)[: {1: 4, 2: 3, 3: 2}[len(drift)]]:
                result = driftcell.solve(case, tolerance=tolerance, basis="fourier", fields=False)
                ratios = errors_over_estimates(result, diffusion, drift)
                print(family.__name__, seed, tolerance, result.vertices, *ratios, flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
