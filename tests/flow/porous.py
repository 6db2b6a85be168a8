"""Seeded random pore spaces, and their cases."""

import numpy as np
from scipy.ndimage import gaussian_filter


def blobs(rng, shape, porosity, width=1.5):
    """True in solid."""
    field = gaussian_filter(rng.standard_normal(shape), width, mode="wrap")
    return field > np.quantile(field, porosity)


def grains(rng, shape, porosity):
    """Overlapping balls."""
    centres = np.indices(shape).reshape(len(shape), -1).T + 0.5
    apart = np.abs(centres[:, None] - rng.uniform(0, shape, (rng.integers(2, 25), len(shape))))
    distances = np.linalg.norm(np.minimum(apart, shape - apart), axis=2).min(axis=1).reshape(shape)
    return distances < np.quantile(distances, 1 - porosity)


def image_case(solid, flow="stokes", **mesh):
    return {
        "dimension": solid.ndim,
        "mesh": {"image": solid.astype(np.uint8), "ends": "periodic", **mesh},
        "materials": {0: {"diffusion": 1}, 1: "solid"},
        "flow": flow,
    }


def error_by_entry(got, want):
    sizes = np.sqrt(np.where(np.diag(want) > 0, np.diag(want), np.inf))
    return np.abs((got - want) / np.outer(sizes, sizes)).max()
