"""The kernels' product against the assembled matrix, and their multigrid cycle as a symmetric positive map."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from driftcell.parallel.runtime import start
from mesh.voxel_cases import noise


@pytest.fixture(params=range(8))
def graph(request):
    comm, seed = start(), request.param
    from driftcell.mesh.image.block import VoxelBlock
    from driftcell.mesh.image.graph import VoxelGraph
    from driftcell.model.unit_cell import UnitCell

    image = noise([(50, 40), (11, 12, 13)][seed % 2], seed, 0.3, fluids=2)
    n, shape = image.ndim, image.shape[::-1]

    def read(indices):
        return image[np.ix_(*(index % side for index, side in zip(indices[::-1], image.shape, strict=True)))]

    block = VoxelBlock(UnitCell((0.0,) * n, (1.0,) * n), shape, read, np.array([True, False, False]), comm, seed >= 4)
    return VoxelGraph(block, np.array([[0, 0, 0], [1, 2, 3], [90, 50, 70]])[:, :n], centres=seed % 4 >= 2)


def test_the_product_is_that_of_the_entries_and_of_the_voxels(graph):
    from driftcell.linalg.graph.laplacian import GraphLaplacian

    laplacian = GraphLaplacian.of(graph, np.float64)
    values, (load, residual) = np.random.default_rng(0).normal(size=(graph.count, 4)), np.zeros((2, graph.count, 4))
    graph.balance(None, load)
    graph.balance(values, residual)
    for laplacian.lane in range(graph.dimension):
        x, y = laplacian.mat.createVecs()
        x.setArray(values[:, laplacian.lane])
        laplacian.mat.mult(x, y)
        product = y.array_r.copy()
        assert_allclose(product, (load - residual)[:, laplacian.lane], atol=1e-12)
        laplacian.assembled().mult(x, y)
        assert_allclose(y.array_r[product != 0], product[product != 0], atol=1e-12)


def test_the_cycle_is_symmetric_and_positive(graph):
    from driftcell.linalg.graph.laplacian import GraphLaplacian
    from driftcell.linalg.graph.multigrid import Multigrid

    multigrid = Multigrid(GraphLaplacian.of(graph, np.float64), graph.last_stage)
    assert len(multigrid.sizes) > 2
    loads = np.random.default_rng(0).normal(size=(6, graph.count, 4))
    products = np.einsum("inl,jnl->lij", loads, [multigrid.solve(load).copy() for load in loads])[: graph.dimension]
    assert_allclose(products, products.swapaxes(1, 2), atol=1e-9 * products.max())
    assert np.linalg.eigvalsh(products).min() > 0
