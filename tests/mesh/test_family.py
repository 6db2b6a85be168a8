"""What every family of meshes promises, on random grids, layered media, images and mesh files."""

import itertools
import math

import numpy as np
import pytest

import driftcell
from driftcell.model.features import Features
from driftcell.model.jumps import find_jumps
from driftcell.model.unit_cell import UnitCell
from driftcell.parallel.runtime import start
from mesh.voxel_cases import image_case, noise
from support import INPUT, model_of

LARGEST = {1: 3000, 2: 300, 3: 70, 4: 24}  # cells per side


def grid_family(resolution, axes=(), jumps=None):
    start()
    from driftcell.discrete.levels import family_of
    from driftcell.mesh.uniform import UniformGeometry

    n = len(resolution)
    return family_of(UniformGeometry(UnitCell((0.0,) * n, (1.0,) * n), list(map(int, resolution))), axes, jumps)


def file_family(keys):
    comm = start()
    from driftcell.discrete.levels import family_of
    from driftcell.mesh.sources import open_geometry

    # Interfaces make every axis matter, whichever the formulas depend on.
    return family_of(open_geometry(driftcell.Case(keys).spec.mesh, comm), axes=[0])


@pytest.fixture(scope="module")
def smooth():
    random, found = np.random.default_rng(0), []
    for n, most in LARGEST.items():
        for high in [8, most] * 8:
            axes = random.permutation(n)[: random.integers(n + 1)].tolist()
            found.append(grid_family(random.integers(3, high, random.choice([1, n])) * np.ones(n), axes))
    return found


@pytest.fixture(scope="module")
def periods():
    """Families of media that jump at k/q on each axis, with q. Just the multiples of q cut no jump."""
    random, found = np.random.default_rng(1), []
    for n, (k, q) in itertools.product((1, 2, 3), [(1, 2), (1, 3), (3, 4), (2, 5), (3, 7)]):
        inside = " and ".join(f"y{axis + 1} < {k}/{q}" for axis in range(n))
        medium = model_of(driftcell.Case(dimension=n, form="divergence", diffusion=f"where({inside}, 5, 1)"))
        jumps = find_jumps(Features(medium, lambda material: material.velocity))
        for extra in (0, 0, 1):
            found.append((grid_family([q * random.integers(2, 20) + extra] * n, (), jumps), q))
    return found


@pytest.fixture(scope="module")
def layered(periods):
    return [family for family, _ in periods]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """Refined 0, 1, 2 and 3 times, in turn."""
    folder = tmp_path_factory.mktemp("images")
    cases = [image_case(folder, noise(shape, 2, 0.2)) for shape in [(11,), (6, 9), (4, 5, 3)]]
    cases.append({"diffusion": 1, "mesh": {"file": INPUT / "discs-2d.msh"}})
    return [file_family(keys | {"mesh": keys["mesh"] | {"refine": k}}) for keys in cases for k in range(4)]


@pytest.fixture(params=["smooth", "layered", "files"])
def families(request):
    return request.getfixturevalue(request.param)


def gets_coarser(family, meshes):
    return all(family.spacing(first) < family.spacing(second) for first, second in itertools.pairwise(meshes))


def resolutions(meshes):
    return [mesh.resolution for mesh in meshes]


def test_chains_get_coarser_and_keep_to_the_budget(families):
    for family, factor in itertools.product(families, (0, 3, 1000)):
        most = factor * family.own.vertex_count
        chains = list(family.chains(most))
        assert chains[-1][0].resolution == family.own.resolution
        for chain in chains:
            assert 1 <= len(chain) <= 3 and gets_coarser(family, chain)
            for mesh in chain:
                assert mesh.unit_cell == family.own.unit_cell
                assert mesh.vertex_count <= most or family.spacing(mesh) >= family.spacing(family.own)


def test_a_finer_mesh_is_clearly_finer_and_keeps_to_the_budget(families):
    for family in families:
        assert family.finer(family.own, 0) is None
        best = family.finer(family.own, 10**12)
        for most in (best.vertex_count, best.vertex_count - 1):
            finer = family.finer(family.own, most)
            assert finer or most < best.vertex_count
            if finer:
                assert finer.vertex_count <= most and family.spacing(finer) < 0.85 * family.spacing(family.own)
                assert family.cuts(family.own) or not family.cuts(finer)


def test_the_ladder_rises_by_steps_of_at_most_two(families):
    for family in families:
        spacings = np.array([family.spacing(mesh) for mesh in itertools.islice(family.ladder(), 14)])
        steps = spacings[:-1] / spacings[1:]
        assert steps.min() > 1.1 and steps.max() < 2 + 1e-9


def test_a_member_is_found_again_by_its_resolution(families):
    for family in families:
        for mesh in [family.own, *itertools.islice(family.ladder(), 4), *family.contrasting()]:
            assert family.with_resolution(mesh.resolution).identity() == mesh.identity()


def test_a_default_study_has_three_meshes_or_more_and_includes_the_own(families):
    for family in families:
        series = family.series(None, None)
        assert len(series) >= 3 and gets_coarser(family, series[::-1])
        assert family.own.resolution in resolutions(series)


def test_contrasting_meshes_include_a_finer_one_but_not_the_own(families):
    for family in families:
        meshes = family.contrasting()
        assert len(meshes) >= 2 and family.own.resolution not in resolutions(meshes)
        assert min(map(family.spacing, meshes)) < family.spacing(family.own)


def test_closer_meshes_lie_just_below_the_own(families):
    for family in families:
        for following in (None, *list(family.chains(0))[-1][1:2]):
            for mesh in family.closer(following):
                assert 1 < family.spacing(mesh) / family.spacing(family.own) < 2


def test_a_grid_shrinks_to_any_size_but_no_further_than_needed(smooth):
    for family, most in itertools.product(smooth, (30, 1000, 10**5, 10**9)):
        small = family.at_most(most)
        assert most / 2 <= small.vertex_count <= most or small.resolution == family.own.resolution
        assert small.vertex_count <= min(most, family.own.vertex_count)


def test_axes_that_do_not_matter_are_not_refined(smooth):
    for family in smooth:
        idle = [axis for axis in range(family.own.unit_cell.dimension) if axis not in family.axes]
        for mesh in [family.finer(family.own, 10**12), *itertools.islice(family.ladder(), 6)]:
            assert all(3 <= mesh.resolution[axis] <= 4 for axis in idle)
            assert not family.cuts(mesh) and family.defects(mesh) == 0


def test_the_ladder_of_a_grid_has_exactly_one_shape(smooth, layered):
    for family in [*smooth, *layered]:
        counts = np.array(resolutions(itertools.islice(family.ladder(), 14)))[:, family.axes]
        assert np.array_equal(counts * counts[0, 0], np.outer(counts[:, 0], counts[0]))


def test_the_advised_resolution_is_fine_enough(smooth):
    random = np.random.default_rng(2)
    for family in smooth:
        factor = random.uniform(1, 9)
        finer, advice = family.refined_by(factor)
        counts = advice.removeprefix("a resolution of ").removesuffix(" should do").strip("[]")
        assert (np.array(counts.split(","), int) == finer.resolution).all()
        excess = finer.resolution - factor * np.array(family.own.resolution)
        assert excess.min() >= 0 and excess.max() < 8


def test_a_grid_cuts_a_jump_unless_a_face_lies_on_it(periods):
    for family, q in periods[::3]:
        for count in range(3, 30):
            mesh = family.with_resolution((count,) * len(family.axes))
            assert family.cuts(mesh) == np.any(family.defects(mesh)) == bool(count % q)


def test_meshes_that_cut_no_jump_are_preferred(periods):
    for family, q in periods:
        best = next(family.chains(10**12))
        assert len(best) == 3
        assert not (np.array(resolutions([*best, *itertools.islice(family.ladder(), 14)])) % q).any()


def test_a_file_is_only_ever_halved_and_never_made_coarser_than_it_is(files):
    for family, refine in zip(files, itertools.cycle(range(4))):
        n = family.own.unit_cell.dimension
        levels = [tuple(count >> refine << k for count in family.own.resolution) for k in range(5)]
        assert family.has_interfaces and family.axes == list(range(n)) and not family.cuts(family.own)
        assert resolutions(itertools.islice(family.ladder(), 5)) == levels
        assert [resolutions(chain) for chain in family.chains(10**12)] == [levels[refine::-1][:3]]
        assert resolutions(family.series(None, [4, 0, 2])) == levels[::2]
        assert family.with_resolution(tuple(3 * count for count in levels[0])) is None
        assert resolutions([family.at_most(1), family.at_most(math.inf)]) == [levels[0], levels[refine]]
        assert family.refined_by(5)[1] == "raise mesh.refine by 3"


def test_a_study_refuses_the_list_of_the_other_kind(smooth, files):
    with pytest.raises(driftcell.InputError, match="Give resolutions"):
        smooth[0].series(None, [0, 1, 2])
    with pytest.raises(driftcell.InputError, match="Give refine"):
        files[0].series([8, 16, 32], None)
