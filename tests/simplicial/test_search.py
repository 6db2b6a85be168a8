import numpy as np

from driftcell.simplicial.search import SimplexSearch


def test_points_equally_near_to_several_cells_are_found():
    count = 16
    corner = (np.indices((count, count)).reshape(2, -1).T @ [count + 1, 1])[:, None]
    cells = np.concatenate([np.add(corner, steps) for steps in ([0, count + 1, count + 2], [0, 1, count + 2])])
    points = np.indices((count + 1, count + 1)).reshape(2, -1).T / count
    wanted = np.indices((193, 193)).reshape(2, -1).T / 192
    found, hats = SimplexSearch(points, cells).find(wanted)
    assert found.min() >= 0
    assert np.allclose(np.einsum("ma,mai->mi", hats, points[cells[found]]), wanted)
