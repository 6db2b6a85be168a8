"""Jumps of the diffusion in the nondivergence form, and wells that a tilt has left deep, for products.py."""

import numpy as np

from accuracy.products import Axis, Medium, between


def in_pieces(diffusion, drift="0", potential="0", breaks=()):
    """A medium in the nondivergence form that is smooth between the `breaks`. The formulas must also be NumPy's."""
    coarse, fine = (_by_midpoints((diffusion, drift, potential), breaks, count) for count in (2**14, 2**15))
    form = "nondivergence" if "x" in diffusion else None
    return Medium((Axis(diffusion, drift, *(4 * fine - coarse) / 3),), potential, form)


def _by_midpoints(formulas, breaks, count):
    """With U = V − ∫b/a, r = e^-U/a ∫e^U over the period ahead, and 1 + χ' = e^U ∫e^-U/a over the period behind."""
    knots = np.unique([0, *breaks, 1])
    edges = np.append(np.linspace(knots[:-1], knots[1:], count, endpoint=False).T, 1)
    x, dx = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    a, b, V = (eval(formula, vars(np) | {"abs": np.abs}, {"x": x}) + 0 * x for formula in formulas)
    work = b / a * dx
    U, fall = V - np.cumsum(work) + work / 2, work.sum()

    def over_period(logs):
        """The logarithm of the integral up to each point, with the rest of the period at the factor exp(−fall)."""
        before = np.logaddexp(np.append(-np.inf, np.logaddexp.accumulate(logs)[:-1]), logs - np.log(2))
        after = np.logaddexp(np.append(np.logaddexp.accumulate(logs[::-1])[-2::-1], -np.inf), logs - np.log(2))
        return np.logaddexp(before, after - fall)

    log_r = over_period((U + np.log(dx))[::-1])[::-1] - U - np.log(a)
    log_g = over_period(np.log(dx / a) - U) + U
    mass, slope = (np.logaddexp.reduce(logs + np.log(dx)) for logs in (log_r, log_g))
    return np.array([a * np.exp(log_r - mass + 2 * (log_g - slope)) @ dx, -np.expm1(-fall) * np.exp(-mass)])


def _step(rng, inside, outside):
    """A formula with these two values, and where it switches."""
    start, end = sorted(
        rng.choice([[0, 0.5], [0.25, 0.5], rng.uniform(0, 1, 2).round(3), rng.uniform(0, 1, 2).round(3)])
    )
    end = min(1, max(end, round(start + 0.02, 3)))
    return f"where(abs(x - {(start + end) / 2:.4f}) < {(end - start) / 2:.4f}, {inside}, {outside})", [start, end]


def _wave(rng, height):
    """A potential with a barrier of that height, and its force."""
    k, phase = int(rng.choice([2, 2, 4])), rng.choice([0, np.pi / 2, rng.uniform(0, 6)])
    angle = f"{k}*pi*x + {phase:.6f}"
    return f"{height / 2:.3f}*cos({angle})", f"{height / 2:.3f}*{k}*pi*sin({angle})"


def two_temperatures(rng, dimension):
    """The ratchet of Büttiker and Landauer, with or without a load."""
    diffusion, breaks = _step(rng, between(rng, 1.01, 5), 1)
    _, force = _wave(rng, rng.uniform(0.5, 20 if dimension < 3 else 8))
    return in_pieces(diffusion, f"{rng.choice([0, rng.uniform(-10, 10)]):.3f} + {force}", breaks=breaks)


def jump_and_potential(rng, dimension):
    diffusion, breaks = _step(rng, between(rng, 0.01, 100), rng.choice(["1", "1 + 0.5*sin(2*pi*x)", "1 + x"]))
    potential, _ = _wave(rng, rng.uniform(0, 15 if dimension < 3 else 6))
    if rng.random() < 0.3:
        step, more = _step(rng, round(rng.uniform(-3, 3), 2), 0)
        potential, breaks = f"{potential} + {step}", [*breaks, *more]
    return in_pieces(diffusion, f"{rng.choice([0, rng.uniform(-5, 5)]):.3f}", potential, breaks)


def jump_and_stream(rng, dimension):
    diffusion, breaks = _step(rng, between(rng, 0.1, 10), 1)
    drift, more = _step(rng, *rng.uniform(-10, 100 if dimension == 1 else 20, 2).round(1))
    return in_pieces(diffusion, drift, breaks=[*breaks, *more])


def cold_washboard(rng, dimension):
    """A potential of up to 200 kT, of which the tilt leaves a barrier of up to 35 kT, or none."""
    while True:
        height, share = between(rng, 15, 200 if dimension < 3 else 40), rng.uniform(0.1, 1.2)
        if share > 1 or height * (np.sqrt(1 - share**2) - share * np.arccos(share)) < (35, 23, 12)[dimension - 1]:
            break
    phase, tilt = rng.choice([0, rng.uniform(0, 6)]), f"{rng.choice([-1, 1]) * share * height * np.pi:.3f}"
    if rng.random() < 0.5:
        return in_pieces("1", tilt, f"{height / 2}*cos(2*pi*x + {phase:.4f})")
    return in_pieces("1", f"{tilt} + {height}*pi*sin(2*pi*x + {phase:.4f})")


def sawtooth(rng, dimension):
    """A well with straight flanks, written as its force."""
    peak, height = round(rng.uniform(0.15, 0.85), 2), rng.uniform(3, 25 if dimension < 3 else 10)
    tilt = rng.choice([0, rng.uniform(-1, 1) * height])
    return in_pieces(
        "1", f"where(x < {peak}, {tilt - height / peak:.2f}, {tilt + height / (1 - peak):.2f})", "0", [peak]
    )


KINDS = (two_temperatures, jump_and_potential, jump_and_stream, cold_washboard, sawtooth)
