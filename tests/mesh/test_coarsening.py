"""The multigrid levels of grids and of voxels between walls, gathered from all ranks and checked with SciPy."""

import pickle

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.sparse.csgraph import connected_components

from mesh.voxel_cases import noise
from support import script

GATHER = """
import pickle, sys
from pathlib import Path
import numpy as np
from driftcell.parallel.runtime import start
comm = start()
from driftcell.model.unit_cell import UnitCell
from driftcell.mesh.image.block import VoxelBlock
from driftcell.mesh.image.voxels import VoxelMesh
from driftcell.mesh.uniform import UniformMesh

def grid(resolution, sides, periodic):
    return UniformMesh(UnitCell((0.0,) * len(sides), sides), resolution, comm, periodic)

def voxels(image, sides):
    def read(cells):
        return image[np.ix_(*(indices % count for indices, count in zip(cells[::-1], image.shape)))]
    unit_cell = UnitCell((0.0,) * len(sides), sides)
    return VoxelMesh(VoxelBlock(unit_cell, image.shape[::-1], read, np.array([True, False]), comm))

def gathered(mesh):
    numbers = np.arange(len(mesh.plex.owned), dtype=float) + (comm.exscan(len(mesh.plex.owned)) or 0)
    cells = mesh.plex.with_ghosts(numbers).astype(int)[mesh.plex.cells]
    levels = [comm.gather((level.getValuesCSR(), level.local_size[1])) for level in mesh.interpolations()]
    return comm.gather(mesh.coordinates()), comm.gather(cells), levels

path = Path(sys.argv[1])
grids, images = pickle.loads(path.read_bytes())
found = [[gathered(grid(*each)) for each in grids], [gathered(voxels(*each)) for each in images]]
if comm.rank == 0:
    path.with_suffix(".out").write_bytes(pickle.dumps(found))
    print(comm.size)
"""


def random_grids():
    """Resolution, sides and periodicity. The larger ones have several levels."""
    random, found = np.random.default_rng(0), []
    for n, most in {1: 9000, 2: 130, 3: 28, 4: 12}.items():
        for low, high in ((3, 4), (3, 9), (most * 3 // 4, most)):
            for periodic in (True, False):
                resolution = random.integers(low, high, n)
                resolution[0] |= periodic  # so that odd counts are certain to occur
                spacing = random.choice([1, 1, 1.3, 5], n)
                found.append((tuple(resolution.tolist()), tuple(spacing * resolution), periodic))
    return found


def random_images():
    """Voxels and sides, from a few obstacles to scattered pores."""
    random, found = np.random.default_rng(1), []
    for shape in [(7,), (9001,), (2, 2), (5, 9), (141, 126), (4, 3, 5), (27, 30, 29)]:
        for solid in (0.05, 0.4, 0.7):
            image = noise(shape, random.integers(1000), solid)
            image.flat[:2] = 0, 1
            found.append((image, tuple(random.choice([1.0, 1.0, 3.0], len(shape)) * shape[::-1])))
    return found


def slit_image(seed):
    """One cluster: a long channel that winds between walls, each a single voxel thick and open at one end."""
    random, image = np.random.default_rng(seed), np.ones((140, 131), np.uint8)
    walls = np.cumsum(random.integers(3, 8, 40))
    image[-1] = 0
    for k, column in enumerate(walls[walls < 128]):
        image[slice(-3) if k % 2 else slice(2, None), column] = 0
    return image, (131.0, 140.0)


GRIDS, SLITS = random_grids(), [slit_image(seed) for seed in range(2)]
IMAGES = [*random_images(), *SLITS]


class Hierarchy:
    """In PETSc's numbering."""

    def __init__(self, points, cells, levels):
        self.points, self.cells = np.concatenate(points), np.concatenate(cells)
        self.last_shares = [share for _, share in levels[-1]]
        self.levels = []
        for parts in levels:
            columns = sum(share for _, share in parts)
            blocks = [scipy.sparse.csr_matrix(csr[::-1], (len(csr[0]) - 1, columns)) for csr, _ in parts]
            self.levels.append(scipy.sparse.vstack(blocks, "csr"))

    def graph(self):
        """Vertices are joined if they share a cell."""
        cells = np.repeat(np.arange(len(self.cells)), self.cells.shape[1])
        incidence = scipy.sparse.csr_matrix((np.ones(len(cells)), (cells, self.cells.ravel())))
        return incidence.T @ incidence

    def hats(self):
        """For each coarse level, its basis functions as columns of values at the finest vertices."""
        product = scipy.sparse.identity(len(self.points), format="csr")
        for level in self.levels:
            yield (product := product @ level)


@pytest.fixture(scope="module", params=[1, 3], ids=lambda ranks: f"{ranks} ranks")
def hierarchies(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("levels") / "meshes.in"
    path.write_bytes(pickle.dumps((GRIDS, IMAGES)))
    assert script(GATHER, path, ranks=request.param) == request.param
    grids, images = pickle.loads(path.with_suffix(".out").read_bytes())
    return {"grids": [Hierarchy(*each) for each in grids], "images": [Hierarchy(*each) for each in images]}


@pytest.mark.parametrize("kind", ["grids", "images"])
def test_levels_shrink_to_a_small_one_on_the_first_rank(hierarchies, kind):
    for hierarchy in hierarchies[kind]:
        rows, columns = np.transpose([level.shape for level in hierarchy.levels])
        assert rows.tolist() == [len(hierarchy.points), *columns[:-1]]
        assert (columns < rows).all() and columns[-1] > 0
        assert not any(hierarchy.last_shares[1:])
        assert kind == "images" or columns[-1] <= 2000
    deep = {each.points.shape[1] for each in hierarchies[kind] if len(each.levels) > 1}
    assert deep >= ({1, 2, 3, 4} if kind == "grids" else {2, 3})


@pytest.mark.parametrize("kind", ["grids", "images"])
def test_columns_are_independent(hierarchies, kind):
    """Each coarse vertex has a fine one that takes its value alone, so the identity is among the rows."""
    for hierarchy in hierarchies[kind]:
        for level in hierarchy.levels:
            alone = level[np.diff(level.indptr) == 1]
            assert (alone.data == 1).all() and len(np.unique(alone.indices)) == level.shape[1]


def test_a_grid_keeps_constants_with_positive_weights(hierarchies):
    for hierarchy in hierarchies["grids"]:
        for level in hierarchy.levels:
            assert (level.data > 0).all() and (level.sum(axis=1) == 1).all()


def test_a_grid_keeps_linear_functions_away_from_its_far_faces(hierarchies):
    for hierarchy, (resolution, sides, _) in zip(hierarchies["grids"], GRIDS, strict=True):
        places = np.rint(hierarchy.points / sides * resolution)
        for level in hierarchy.levels:
            alone = np.flatnonzero(np.diff(level.indptr) == 1)
            coarse = np.empty((level.shape[1], len(sides)))
            coarse[level[alone].indices] = places[alone]
            # Next to the far face a cell may be narrow, or wrap round.
            for axis, along in enumerate(places.T):
                inner = along < np.unique(along)[-2]
                assert_allclose((level @ coarse)[inner, axis], along[inner])
            places = coarse


def test_voxels_keep_the_constant_of_each_cluster_or_drop_the_cluster_whole(hierarchies):
    for hierarchy in hierarchies["images"]:
        count, clusters = connected_components(hierarchy.graph())
        for hats in hierarchy.hats():
            ones = hats @ np.ones(hats.shape[1])
            kept = np.bincount(clusters, ones, count) > 0
            assert (hats.data > 0).all() and np.array_equal(ones, kept[clusters])


def test_no_coarse_function_reaches_into_two_clusters(hierarchies):
    for hierarchy in hierarchies["images"]:
        clusters = connected_components(hierarchy.graph())[1]
        for hats in hierarchy.hats():
            rows, columns = hats.nonzero()
            cluster_of_column = np.empty(hats.shape[1], int)
            cluster_of_column[columns] = clusters[rows]
            assert np.array_equal(cluster_of_column[columns], clusters[rows])


def test_no_coarse_function_crosses_a_wall_within_a_cluster(hierarchies):
    """If one did, the vertices at which it is not zero would fall into pieces."""
    for hierarchy in hierarchies["images"][-len(SLITS) :]:
        graph = hierarchy.graph()
        assert connected_components(graph)[0] == 1 and len(hierarchy.levels) > 1
        for hats in hierarchy.hats():
            # One copy of a vertex for each function that reaches it, joined to its neighbours in that function.
            rows, columns = hats.nonzero()
            copies = scipy.sparse.csr_matrix((np.arange(len(rows)) + 1, (rows, columns)), hats.shape)
            tails, heads = graph[rows].nonzero()
            heads = np.asarray(copies[heads, columns[tails]]).ravel() - 1
            edges = tails[heads >= 0], heads[heads >= 0]
            pieces = connected_components(scipy.sparse.csr_matrix((np.ones(len(edges[0])), edges)))[0]
            assert pieces == hats.shape[1]
