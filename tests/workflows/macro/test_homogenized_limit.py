"""ū, and the approach of u_ε to it."""

import json

import meshio
import numpy as np
import pytest
import yaml

import driftcell
from support import EXPECTED, INPUT, script


def paper(name, **macro):
    """With the load that makes ū = sin πx sin πy."""
    A = np.array(EXPECTED[name]["effective_diffusion"])
    load = f"pi^2 * ({A.trace()} * sin(pi*x) * sin(pi*y) - 2 * {A[0, 1]} * cos(pi*x) * cos(pi*y))"
    return yaml.safe_load((INPUT / f"{name}.yaml").read_text()) | {"macro": {"load": load, **macro}}


def distances(rows):
    return [[row[key] for key in ("l2_norm", "l2_difference", "h1_difference")] for row in rows]


def test_the_homogenized_solution_converges_at_second_order():
    results = [driftcell.macro(paper("paper-a", resolution=count)) for count in (8, 16, 32)]
    errors = np.array([0.5 - result.homogenized["l2_norm"] for result in results])
    np.testing.assert_allclose(np.log2(errors[:-1] / errors[1:]), 2, atol=0.05)
    assert errors[-1] < 1.3e-3
    assert results[-1].homogenized["h1_norm"] == pytest.approx(np.sqrt(1 / 4 + np.pi**2 / 2), rel=2e-3)
    assert (results[-1].epsilon, results[-1].warnings) == ([], [])


@pytest.mark.parametrize(
    ("name", "table"), [("paper-a", [8.78e-3, 4.28e-3, 2.14e-3]), ("paper-b", [7.18e-3, 2.87e-3, 1.34e-3])]
)
def test_the_distances_are_those_of_central_differences_on_a_fine_grid(name, table):
    result = driftcell.macro(paper(name, resolution=256, epsilon=["1/4", "1/8", "1/16"]))
    np.testing.assert_allclose([row["l2_difference"] for row in result.epsilon], table, rtol=0.02)
    assert result.epsilon[0]["l2_order"] is None
    assert result.epsilon[2]["l2_order"] == pytest.approx(np.log2(table[1] / table[2]), abs=0.03)
    assert 0.5 < result.epsilon[2]["h1_order"] < 1
    assert result.warnings == []


def test_the_reconstruction_converges_at_first_order_on_a_line():
    case = {"dimension": 1, "diffusion": "2 + cos(2*pi*x)", "form": "divergence"}
    result = driftcell.macro(case | {"macro": {"epsilon": [1 / 8, 1 / 32]}})
    assert result.homogenized["l2_norm"] == pytest.approx(1 / np.sqrt(3 * 120), rel=1e-5)
    assert result.epsilon[1]["h1_order"] == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("n", [1, 2, 3, 4])
def test_a_uniform_medium_gives_a_known_quadratic_at_every_epsilon(n, tmp_path, stored):
    sides, counts, weights = [2, 1, 0.5, 3][:n], [7, 4, 5, 4][:n], [1, 2, 3, 4][:n]
    g = " + ".join(f"(x{j + 1} - {j})^2" for j in range(n))
    macro = {"box": sides, "resolution": counts, "load": -2 * sum(weights), "boundary": g, "epsilon": [50, 40]}
    case = {"dimension": n, "diffusion": weights, "mesh": {"resolution": 3}, "macro": macro}
    result = driftcell.macro(case, output=tmp_path)
    x = np.meshgrid(*(np.linspace(0, s, c + 1) for s, c in zip(sides, counts, strict=True)), indexing="ij")
    exact = sum((x[j] - j) ** 2 for j in range(n))
    for name in ("homogenized", "oscillating_1", "reconstruction_2"):
        np.testing.assert_allclose(stored(tmp_path, name), exact, atol=1e-6)
    assert result.epsilon[1]["l2_order"] is None

    seen = meshio.read(tmp_path / "macro.xdmf")
    points = np.column_stack([seen.points, np.full(len(seen.points), 1.5)])  # 4D is cut in the middle
    np.testing.assert_allclose(seen.point_data["homogenized"], ((points - range(4))[:, :n] ** 2).sum(axis=1), atol=1e-6)
    extents = np.ptp(seen.points[seen.cells[0].data], axis=1)[:, :n]
    np.testing.assert_allclose(extents, np.broadcast_to(np.divide(sides, counts)[:3], (np.prod(counts[:3]), min(n, 3))))


def test_the_units_do_not_matter():
    def solved(metre, speed, level):
        case = {
            "dimension": 2,
            "cell": metre,
            "form": "nondivergence",
            "parameters": {"p": f"2*pi*x/{metre}", "q": f"2*pi*y/{metre}"},
            "diffusion": f"{metre * speed} * (2 + cos(p))",
            "drift": [f"{9 * speed} * sin(q)", f"{5 * speed} * sin(p + q)"],
            "mesh": {"resolution": 15},
            "macro": {"box": metre, "load": speed / metre, "boundary": level, "resolution": 32, "epsilon": 0.6},
        }
        return driftcell.macro(case).epsilon[0]["l2_difference"] / metre

    assert solved(1e-7, 1e-5, 300) == pytest.approx(solved(1, 1, 0), rel=1e-5)


@pytest.mark.parametrize("form", ["divergence", "nondivergence"])
def test_an_image_and_a_mesh_file_give_the_numbers_of_the_same_formula(form, tmp_path):
    labels = np.ones((8, 8), np.uint8)
    labels[2:6, 1:7] = 2
    np.save(tmp_path / "cell.npy", labels)
    corners = (np.arange(8)[:, None] * 9 + np.arange(8)).reshape(-1, 1)
    triangles = np.concatenate([corners + np.array([0, 1, 10]), corners + np.array([0, 10, 9])])
    nodes = np.array([[i / 8 - 1, j / 8 + 2, 0] for j in range(9) for i in range(9)])  # whole periods from 0
    mesh = meshio.Mesh(
        nodes, [("triangle", triangles)], cell_data={"material": [np.tile(labels.ravel(), 2).astype(int)]}
    )
    mesh.write(tmp_path / "cell.vtu")

    flow = ["sin(2*pi*y)", "sin(2*pi*x + 2*pi*y)/2"]
    shared = {"form": form, "macro": {"resolution": 32, "epsilon": 0.5, "boundary": "x"}}
    inside = "where(abs(x - 1/2) < 3/8 and abs(y - 1/2) < 1/4, 2, 1)"
    expected = driftcell.macro(shared | {"dimension": 2, "diffusion": inside, "drift": flow}, resolution=8)
    shared["materials"] = {label: {"diffusion": label, "drift": flow} for label in (1, 2)}
    for source in ({"image": tmp_path / "cell.npy", "spacing": 1 / 8}, {"file": tmp_path / "cell.vtu", "refine": 0}):
        np.testing.assert_allclose(
            distances(driftcell.macro(shared | {"mesh": source}).epsilon), distances(expected.epsilon), rtol=1e-5
        )


def test_python_functions_serve_as_load_and_boundary():
    cell = {"dimension": 1, "form": "nondivergence", "diffusion": "2 + cos(2*pi*x)"}
    functions = {"load": lambda x: x[:, 0] ** 2, "boundary": lambda x: 1 - x[:, 0], "epsilon": 0.25}
    formulas = {"load": "x^2", "boundary": "1 - x", "epsilon": 0.25}
    np.testing.assert_allclose(
        *(distances(driftcell.macro(cell | {"macro": keys}).epsilon) for keys in (functions, formulas))
    )


@pytest.mark.slow
def test_three_ranks_give_the_numbers_of_one(tmp_path):
    cases = [
        paper(name, resolution=[50, 47], boundary="x*y", epsilon=0.3) | {"mesh": {"resolution": count}}
        for name, count in (("paper-a", 15), ("paper-b", 16))
    ]
    cases += [
        yaml.safe_load((INPUT / f"{name}.yaml").read_text()) | {"mesh": {"resolution": 5}, "macro": macro}
        for name, macro in (
            ("smooth-3d", {"resolution": 9, "epsilon": 0.9}),
            ("smooth-4d", {"resolution": 4, "epsilon": 2}),
        )
    ]
    graded = {"dimension": 1, "form": "nondivergence", "diffusion": "1 + x"}
    cases.append(graded | {"macro": {"resolution": 3, "epsilon": 4}})
    source = (
        "import driftcell, json, sys\n"
        "found = [driftcell.macro(case).epsilon for case in json.loads(sys.argv[1])]\n"
        "from mpi4py import MPI\n"
        "MPI.COMM_WORLD.rank or print(json.dumps(found))"
    )
    for case, rows in zip(cases, script(source, json.dumps(cases), ranks=3), strict=True):
        np.testing.assert_allclose(distances(rows), distances(driftcell.macro(case).epsilon), rtol=1e-6)
