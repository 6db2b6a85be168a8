"""Thin layers, for products.py: membranes with and without a drift, graded layers, and steps of a potential."""

import re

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


KINDS = (membrane, membrane_in_a_stream, graded_layer, pump, thin_barrier)
