"""Thin layers, for products.py: membranes with and without a drift, graded layers, barriers, and pulses in time."""

import re

import numpy as np
from scipy.linalg import expm

from accuracy.families import Line, exact_values
from accuracy.products import Axis, Medium, between


def _medium(breaks, diffusion="1", drift="0", potential="0"):
    line = Line(*(re.sub(r"\bx\b", "t", formula) for formula in (diffusion, drift, potential)))
    return Medium((Axis(diffusion, drift, *exact_values(line, 2**13, breaks)),), potential, "divergence")


def _layer(rng):
    """A test for it as a user may write one, its two ends, and a formula that runs from 0 to 1 across it."""
    start, width = round(rng.uniform(0.05, 0.85), rng.choice([1, 2, 6])), between(rng, 1e-5, 0.05)
    start, width = max(start, 0.05), rng.choice([width, float(f"{width:.0e}")])
    tests = [
        f"(x > {start}) & (x < {start} + {width})",
        f"abs(x - {start} - {width}/2) < {width}/2",
        f"(x - {start} - {width}/2)**2 < {width}**2/4",
    ]
    return str(rng.choice(tests)), [start, start + width], f"((x - {start})/{width})"


def _peclet(rng, dimension):
    return rng.choice([-1, 1]) * between(rng, 0.05, {1: 40, 2: 15, 3: 4}[dimension])


def membrane(rng, dimension):
    test, ends, _ = _layer(rng)
    return _medium(ends, f"where({test}, {between(rng, 1e-6, 1e3)}, 1)")


def membrane_in_a_stream(rng, dimension):
    """Its Péclet number is the layer's own."""
    test, ends, _ = _layer(rng)
    speed, peclet = between(rng, 0.1, 10 if dimension < 3 else 3), _peclet(rng, dimension)
    drift = f"{speed if peclet > 0 else -speed}"
    return _medium(ends, f"where({test}, {speed * (ends[1] - ends[0]) / abs(peclet):.4g}, 1)", drift)


def graded_layer(rng, dimension):
    test, ends, across = _layer(rng)
    least, ratio = (ends[1] - ends[0]) * between(rng, 0.03, 10), between(rng, 1.2, {1: 100, 2: 20, 3: 5}[dimension])
    profile = rng.choice([f"(1 + {ratio - 1:.4g}*{across})", f"(1 + {ratio - 1:.4g}*sin(pi*{across})**2)"])
    drift = rng.choice([0, round(least / (ends[1] - ends[0]) * _peclet(rng, 3), 3)])
    return _medium(ends, f"where({test}, {least:.4g}*{profile}, 1)", f"{min(max(drift, -5), 5)}")


def pump(rng, dimension):
    """All of its drift is in the layer."""
    test, ends, _ = _layer(rng)
    return _medium(ends, drift=f"where({test}, {_peclet(rng, 3) / (ends[1] - ends[0]):.4g}, 0)")


def thin_barrier(rng, dimension):
    test, ends, across = _layer(rng)
    shape = rng.choice(["1", across, f"4*{across}*(1 - {across})"])
    potential = f"where({test}, {rng.choice([-1, 1]) * between(rng, 1, 10 if dimension < 3 else 4)}*{shape}, 0)"
    return _medium(ends, drift=f"{rng.choice([0, between(rng, 0.1, 5)])}", potential=potential)


def _through_phases(phases, modes=24):
    """Ā and b̄ for phases (duration, D, F, G) with the drift F + G sin(2πx), in the Fourier basis.

    The unknowns are the moments of order 0, 1 and 2 of the displacement, as densities on the cell.
    """
    k = np.arange(-modes, modes + 1)
    slope, one, zero = np.diag(2j * np.pi * k), np.eye(len(k)), np.zeros((len(k), len(k)))
    period = np.eye(3 * len(k))
    for duration, D, F, G in phases:
        drift = F * one + G * (np.eye(len(k), k=-1) - np.eye(len(k), k=1)) / 2j
        L, B = D * slope @ slope - slope @ drift, drift - 2 * D * slope
        period = expm(duration * np.block([[L, zero, zero], [B, L, zero], [2 * D * one, 2 * B, L]])) @ period
    moments, variances = np.append(one[modes], np.zeros(2 * len(k))), []
    period, means = np.linalg.matrix_power(period, 8), []
    for _ in range(8):
        moments = period @ moments
        _, mean, square = moments[modes :: len(k)].real / moments[modes].real
        means.append(mean)
        variances.append(square - mean**2)
    return np.diff(variances)[-1] / 16, np.diff(means)[-1] / 8


def short_pulse(rng, dimension):
    """For a moment the force is strong, or the diffusion, and does as much as in the rest of the period."""
    start, length = round(rng.uniform(0.1, 0.8), 2), between(rng, 1e-5, 0.03)
    rest = (between(rng, 0.1, 1), round(rng.uniform(-1, 1), 2), round(rng.uniform(0, 2), 2))
    strengths = (between(rng, 0.005, 0.05), round(rng.uniform(-0.5, 0.5), 2), round(rng.uniform(-0.2, 0.2), 2))
    pulse = [each + (rng.random() < 0.6) * round(more / length, 1) for each, more in zip(rest, strengths, strict=True)]
    D, F, G = (f"where({start} < t < {start} + {length}, {a}, {b})" for a, b in zip(pulse, rest, strict=True))
    return Medium((Axis(D, f"{F} + {G}*sin(2*pi*x)", *_through_phases([(length, *pulse), (1 - length, *rest)])),))


KINDS = (membrane, membrane_in_a_stream, graded_layer, pump, thin_barrier, short_pulse)
