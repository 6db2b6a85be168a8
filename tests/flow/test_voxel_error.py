"""The corrected permeability of an image, and its error, against the limit of split voxels."""

import numpy as np
import pytest

import driftcell
from flow.porous import blobs, error_by_entry, grains, image_case


def judge(seed, dimension):
    """The correction was fitted to other seeds."""
    rng = np.random.default_rng(seed)
    shape = (int(rng.integers(9, 12) if dimension == 3 else rng.integers(14, 24)),) * dimension
    porosity = rng.uniform(0.35, 0.85) if dimension == 3 else rng.uniform(0.7, 0.9)
    solid = blobs(rng, shape, porosity, rng.uniform(0.5, 2.5)) if seed % 2 else grains(rng, shape, porosity)
    spacing = rng.choice([1, 1.5, 2, 3], dimension).tolist() if seed % 3 == 0 else 1
    case = image_case(solid, spacing=spacing) | {"petsc": "-flow_ksp_rtol 1e-2"}
    own, finer, finest = (driftcell.solve(case, refine=k, fields=False, estimate=not k) for k in (0, 1, 2))
    limit = finest.permeability_uncorrected + (finest.permeability_uncorrected - finer.permeability_uncorrected) / 1.4
    error = error_by_entry(own.permeability, limit)
    assert error < own.errors["permeability"]
    assert error < 0.6 * error_by_entry(own.permeability_uncorrected, limit)


@pytest.mark.parametrize(("seed", "dimension"), [*((seed, 2) for seed in range(5000, 5006)), (5007, 3)])
def test_the_estimate_covers_the_error(seed, dimension):
    judge(seed, dimension)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6000, 6006))
def test_the_estimate_covers_the_error_in_more_media(seed):
    judge(seed, 3)


@pytest.mark.parametrize(("width", "spacing"), [(1, [1, 1]), (3, [5, 0.5]), (8, [0.25, 2e-6])])
def test_a_plane_channel_has_poiseuilles_value(width, spacing):
    solid = np.arange(width + 2)[:, None].repeat(3, axis=1) >= width
    result = driftcell.solve(image_case(solid, spacing=[spacing[0] * spacing[1], spacing[1]]), fields=False)
    exact = (width * spacing[1]) ** 2 / 12 * width / (width + 2)
    assert result.permeability_uncorrected[0, 0] == pytest.approx(exact * (1 + 2 / width**2))
    assert abs(result.permeability[0, 0] / exact - 1) < min(result.errors["permeability"], 2.5 / width**4)


def _solid(shape, *places):
    solid = np.zeros(shape, bool)
    for place in places:
        solid[place] = True
    return solid


@pytest.mark.parametrize(
    ("solid", "stretch", "refine"),
    [
        (_solid((10, 10, 1), (3, 3)), 1, 2),
        (_solid((2, 2, 2), (0, 0, 0)), 1, 3),
        (_solid((2, 2), (0, 0)), 1, 4),
        (~_solid((6, 6), 1, np.s_[:, 2]), 1, 3),
        (_solid((8, 8), (3, 3)), 10, 1),
        (_solid((6, 8), np.s_[1:, 3]), 10, 2),
    ],
    ids=["fibre", "grains", "posts", "crossing", "stretched grain", "stretched hole"],
)
def test_the_estimate_covers_features_of_one_voxel(solid, stretch, refine):
    """The reference is the same solid in small cubes."""
    own = driftcell.solve(image_case(solid, spacing=[1] * (solid.ndim - 1) + [stretch]), fields=False)
    fine = driftcell.solve(image_case(solid.repeat(stretch, axis=0), refine=refine), fields=False, estimate=False)
    assert error_by_entry(own.permeability, fine.permeability) < own.errors["permeability"]
