import pytest

import driftcell


@pytest.fixture(scope="session")
def grids(tmp_path_factory):
    """The folder of a small run in each dimension, in metres and seconds, with unequal sides and a net drift."""
    folders = {}
    for n in (1, 2, 3, 4):
        sides = [1e-6, 2e-6, 1.5e-6, 3e-6][:n]
        waves = [f"sin(2*pi*y{i + 1}/{side} + 1)" for i, side in enumerate(sides)]
        case = {
            "dimension": n,
            "cell": sides,
            "diffusion": 1e-9,
            "drift": [f"2e-4*({i + 1} + {waves[i]} + {waves[i - 1]})" for i in range(n)],
            "mesh": {"resolution": [6, 5, 4, 5][:n]},
        }
        folders[n] = tmp_path_factory.mktemp(f"run {n}d")
        driftcell.solve(case, estimate=False, output=folders[n])
    return folders
