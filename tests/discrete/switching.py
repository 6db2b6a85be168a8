"""A particle with states on a line, as a Markov chain on many cells; and a seeded family of such particles."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_matrix, diags
from scipy.sparse.linalg import splu

NAMES = {"sin": np.sin, "cos": np.cos, "where": np.where, "pi": np.pi, "abs": np.abs}


class Chain(NamedTuple):
    diffusion: float
    drift: float
    centres: np.ndarray
    density: np.ndarray  # by state and cell
    mean: float  # of the observable
    variance: float


def chain(case, breaks=(), cells=3000, observable="0"):
    """For a case in divergence form on the unit cell, whose formulas are also Python's and jump only at `breaks`."""
    ends = np.unique(np.round([0, *breaks, 1], 9))
    pieces = [np.linspace(a, b, 40 + int(cells * (b - a)), endpoint=False) for a, b in pairwise(ends)]
    faces = np.append(np.concatenate(pieces), 1)
    h, x = np.diff(faces), (faces[1:] + faces[:-1]) / 2
    rates = case["variables"]["s"]["rates"]
    numbers = np.arange(len(rates) * len(x)).reshape(len(rates), -1)

    def at(formula, s):
        return np.broadcast_to(eval(str(formula), NAMES | {"x": x, "s": s}), x.shape).astype(float)

    def ahead(values):
        return np.roll(values, -1)

    moves = []  # from, to, rate and distance
    for s, (row, own) in enumerate(zip(rates, numbers, strict=True)):
        moves += [(own, numbers[t], at(rate, s), 0 * x) for t, rate in enumerate(row) if t != s]
        a, v, w = at(case["diffusion"], s), at(case.get("drift", 0), s), np.exp(-at(case.get("potential", 0), s))
        if a.any():
            resistance, work, step = (half + ahead(half) for half in (h / (2 * a * w), h * v / (4 * a), h / 2))
            moves.append((own, ahead(own), np.exp(work) / (resistance * w * h), step))
            moves.append((ahead(own), own, np.exp(-work) / (resistance * ahead(w * h)), -step))
    tails, heads, q, d = map(np.concatenate, zip(*moves, strict=True))
    L = coo_matrix((q, (tails, heads)), shape=(numbers.size,) * 2) - diags(np.bincount(tails, q, numbers.size))
    L = L.tocsc()
    factors = splu(-L[1:, 1:])
    p = np.append(1, factors.solve(L[0, 1:].toarray()[0], "T"))
    p /= p.sum()

    def poisson(f):
        return np.append(0, factors.solve((f - p @ f)[1:]))

    chi = poisson(np.bincount(tails, q * d, numbers.size))
    f = np.concatenate([at(observable, s) for s in range(len(rates))])
    steps = d + chi[heads] - chi[tails]
    flows = p[tails] * q
    return Chain(
        flows @ steps**2 / 2, flows @ steps, x, p.reshape(numbers.shape) / h, p @ f, 2 * p @ ((f - p @ f) * poisson(f))
    )


def random_case(seed, decades=(-1, 3)):
    """The keys and the breaks of one with 2 to 4 states, some of which may rest, and with waves, kinks or steps."""
    random, breaks = np.random.default_rng(seed), []

    def profile(low, high, may_vanish=False):
        first, second = random.uniform(low, high, 2).round(3)
        if random.random() < 0.5:
            return f"({(first + second) / 2} + {(first - second) / 2}*sin(2*pi*x + {random.uniform(0, 6):.2f}))"
        centre, width = round(random.uniform(0.3, 0.7), 3), round(10 ** random.uniform(-2, -0.6), 3)
        breaks.extend([centre - width, centre + width])
        return f"where(abs(x - {centre}) < {width}, {first}, {0 if may_vanish else second})"

    def potential():
        if random.random() < 0.6:
            return profile(-3, 3)
        peak, height = round(random.uniform(0.1, 0.9), 3), round(random.uniform(1, 8), 2)
        breaks.append(peak)
        return f"{height}*where(x < {peak}, x/{peak}, (1 - x)/(1 - {peak}))"

    def by_state(formula):
        return " + ".join(f"where(s == {s}, {formula()}, 0)" for s in moving)

    count = random.integers(2, 5)
    moving = random.permutation(count)[: random.integers(1, count + 1)].tolist()
    speed = 10 ** random.uniform(*decades)
    rates = [["0"] * count for _ in range(count)]
    for s, t in np.ndindex(count, count):
        if t == (s + 1) % count or (t != s and random.random() < 0.5):
            rates[s][t] = f"{speed:.3g}*{profile(0.2, 3, may_vanish=s in moving)}"
    case = {
        "dimension": 1,
        "form": "divergence",
        "diffusion": by_state(lambda: profile(0.3, 2)),
        "drift": by_state(lambda: profile(-4, 6)),
        "potential": by_state(potential),
        "variables": {"s": {"rates": rates}},
    }
    return case, breaks
