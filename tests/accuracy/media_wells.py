"""Deep wells, for products.py. They slow a particle by a factor of up to 1e10."""

import numpy as np

from accuracy.products import Axis, Medium, between, on_a_line


def _landscape(rng, dimension):
    """A potential with one or two wells and a barrier of up to 27 kT, and its force."""
    height = rng.uniform(2, 27 if dimension < 3 else 12) / 2
    waves = [(height, int(rng.choice([1, 1, 2])), rng.choice([0, np.pi / 2, rng.uniform(0, 6)]))]
    if rng.random() < 0.5:
        waves = [(0.85 * height, 1, waves[0][2]), (0.25 * height, int(rng.integers(2, 4)), rng.uniform(0, 6))]
    potential = " + ".join(f"{a:.3f}*cos({2 * k}*pi*x + {phase:.6f})" for a, k, phase in waves)
    force = " + ".join(f"{a:.3f}*{2 * k}*pi*sin({2 * k}*pi*x + {phase:.6f})" for a, k, phase in waves)
    return potential, force


def deep_well(rng, dimension):
    return on_a_line(potential=_landscape(rng, dimension)[0])


def tilted_well(rng, dimension):
    return on_a_line(drift=f"{rng.choice([-1, 1]) * between(rng, 0.01, 30)}", potential=_landscape(rng, dimension)[0])


def well_as_drift(rng, dimension):
    return on_a_line(drift=f"{rng.choice([0, between(rng, 0.01, 30)])} + {_landscape(rng, dimension)[1]}")


def free(rng, dimension):
    """No well at all, for the others to stand beside."""
    diffusion, drift = between(rng, 0.1, 10), rng.choice([0, 0, between(rng, 0.1, 10)])
    return Medium((Axis(f"{diffusion}", f"{drift}", diffusion, drift),))


KINDS = (deep_well, tilted_well, well_as_drift, free)
