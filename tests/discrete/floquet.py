"""Ratchets on a line by another route: the growth of E exp(κX) over one period, from matrix exponentials.

Its rate is b̄κ + Āκ² + …, so no measure, corrector or formula for Ā is shared with the schemes.
"""

import math
from itertools import pairwise

import numpy as np
from scipy.linalg import expm

from driftcell.formulas.expression import evaluate
from driftcell.formulas.parser import builtin_names, parse


def floquet(diffusion, drift, period, switches=(), steps=1, points=63):
    """b̄ and Ā of A u'' + b u' on a cell of 2π, from formulas in x and t. `steps` lie between two switches."""
    x, k = math.tau * np.arange(points) / points, np.fft.fftfreq(points, 1 / points)
    D = np.fft.ifft(1j * k[:, None] * np.fft.fft(np.eye(points), axis=0), axis=0).real
    formulas = [parse(str(text), builtin_names(1, time=True), "") for text in (diffusion, drift)]

    def generator(t):
        """Its Taylor coefficients in κ, as a block triangle, whose products are those of the series."""
        A, b = evaluate(formulas, np.column_stack([x, np.full(points, t)])).T[..., None]
        terms = A * D @ D + b * D, 2 * A * D + b * np.eye(points), A * np.eye(points)
        return sum(np.kron(np.eye(3, k=power), term) for power, term in enumerate(terms))

    flow, skew = np.eye(3 * points), 1 / math.sqrt(12)
    for start, end in pairwise([0, *switches, period]):
        tau = (end - start) / steps
        for middle in start + tau * (np.arange(steps) + 0.5):  # a Magnus rule of order 4, without commutators
            early, late = generator(middle - skew * tau), generator(middle + skew * tau)
            for sign in (1, -1):
                flow = flow @ expm(tau * ((early + late) / 4 + sign * skew * (early - late)))
    F0, F1, F2 = np.split(flow[:points], 3, axis=1)
    pinned, ones = np.eye(points) - F0 + 1 / points, np.ones(points)
    rho = np.linalg.solve(pinned.T, ones / points)
    first = rho @ F1 @ ones
    shape = np.linalg.solve(pinned, F1 @ ones - first)
    second = rho @ (F2 @ ones + F1 @ (shape - rho @ shape))
    return first / period, (second - first**2 / 2) / period


def wave(rng, size, moving=False):
    """A random sum of two harmonics in x, and perhaps in t with the period T."""
    shifts = (f"{rng.integers(-2, 3) * moving}*2*pi*t/T + {rng.uniform(0, 6):.3f}" for _ in range(2))
    return " + ".join(f"{size * rng.uniform(0.2, 1) / k:.3f}*sin({k}*x + {s})" for k, s in enumerate(shifts, 1))


def ratchet(seed, switched):
    """A random case, and the arguments with which `floquet` solves it."""
    rng = np.random.default_rng(seed)
    period, size = float(f"{10 ** rng.uniform(-1, 2):.3g}"), 10 ** rng.uniform(-0.6, 0.2)
    diffusion, switches = f"{size:.3f}*(1.3 + {wave(rng, 0.6, not switched)})", ()
    drift = f"{wave(rng, 1, not switched)} + {rng.uniform(0, 1.5):.3f}*sin(2*pi*t/T)"
    if switched:
        switches = np.sort(rng.uniform(0.02, 0.98, rng.integers(1, 4)) * period).round(6).tolist()
        drift = f"{wave(rng, 1.5)} + {rng.uniform(-1, 1):.3f}"
        for switch in switches:
            drift = f"where(t < {switch}, {drift}, {wave(rng, rng.choice([0, 1.5]))})"
        diffusion += f"*(1 + {rng.choice([0, 2])}*(t > {switches[0]}))"
    diffusion, drift = (text.replace("T", repr(period)) for text in (diffusion, drift))
    case = {"dimension": 1, "cell": "2*pi", "period": period, "form": "nondivergence"}
    return case | {"diffusion": diffusion, "drift": drift}, (diffusion, drift, period, switches)
