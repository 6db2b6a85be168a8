"""Cells that lattice vectors span, against boxes that hold the same medium, and against turned media."""

import json

import meshio
import numpy as np
import pytest

import driftcell
from driftcell.results.pictures.sections import sections
from readers import making
from support import relative_error, run

HEXAGONAL = [[1, 0], ["1/2", "sqrt(3)/2"]]
EGG_CRATE = {"dimension": 2, "parameters": {"p": "2*pi*x", "q": "2*pi*y/sqrt(3)"}, "diffusion": 1}
EGG_CRATE |= {"potential": "cos(p - q) + cos(p + q) + cos(2*q)"}


def solve(case, **options):
    return driftcell.solve(case, **{"estimate": False, **options})


def random_medium(seed, n, form="nondivergence", time=False):
    """Waves with the periods of a random lattice, and that lattice."""
    rng = np.random.default_rng(seed)
    vectors = (np.eye(n) + 0.3 * rng.uniform(-1, 1, (n, n))) * rng.choice([-1, 1], (n, 1)) * rng.uniform(1, 1.5, (n, 1))

    def wave(size):
        k = 2 * np.pi * np.linalg.inv(vectors)[:, rng.integers(n)]
        phase = " + ".join(f"({float(k[i])!r})*y{i + 1}" for i in range(n)) + " + 2*pi*t" * time
        return f"{size}*sin({phase} + {rng.uniform(0, 6):.2f})"

    shear = wave(0.1)
    diffusion = [[f"1 + {wave(0.2)}" if i == j else shear if i + j == 1 else 0 for j in range(n)] for i in range(n)]
    case = {"dimension": n, "form": form, "diffusion": diffusion, "potential": wave(0.3), "period": 1 if time else None}
    return case | {"drift": [f"{wave(1)} + 0.3" for _ in range(n)]}, vectors


@pytest.mark.parametrize(
    ("options", "within"),
    [({"tolerance": 1e-7}, 1e-7), ({"resolution": 48}, 3e-3), ({"resolution": 48, "method": "cordes"}, 3e-2)],
)
def test_a_hexagonal_cell_is_half_of_a_box(options, within):
    box = solve(EGG_CRATE | {"cell": [1, "sqrt(3)"]}, basis="fourier", resolution=[32, 64])
    result = solve(EGG_CRATE | {"cell": HEXAGONAL}, estimate=True, **options)
    assert (result.error_estimate is None) == (result.method == "cordes")  # the wells are outside its condition
    assert relative_error(result.effective_diffusion, box.effective_diffusion) < min(within, result.error_estimate or 1)
    assert result.lattice == [[1, 0], [0.5, pytest.approx(3**0.5 / 2)]] and "lattice" not in box.report
    points = np.random.default_rng(0).uniform(-2, 2, (30, 2))
    for name, factor in (("density", 30), ("corrector", 30), ("corrector_gradient", 100)):
        assert relative_error(getattr(result, name)(points), getattr(box, name)(points)) < min(0.2, factor * within)


def test_its_triangles_are_equilateral_so_the_result_is_isotropic():
    for cell in (HEXAGONAL, [[1, 0], ["-1/2", "sqrt(3)/2"]], [["-1/2", "-sqrt(3)/2"], [1, 0]]):
        found = solve(EGG_CRATE | {"cell": cell}, resolution=12).effective_diffusion
        np.testing.assert_allclose(found, found[0, 0] * np.eye(2), atol=1e-8)


@pytest.mark.parametrize(
    ("seed", "n", "form", "time"),
    [
        (0, 2, "nondivergence", False),
        (1, 2, "divergence", True),
        (2, 3, "nondivergence", False),
        (3, 4, "divergence", False),
    ],
)
def test_any_choice_of_lattice_vectors_gives_the_same_result(seed, n, form, time):
    case, vectors = random_medium(seed, n, form, time)
    other = vectors[::-1].copy()
    other[0] += other[1] * -np.sign(other[0] @ other[1])
    first, second = (
        solve(case | {"cell": rows, "mesh": {"steps": 12 if time else None}}, basis="fourier", resolution=20 - 3 * n)
        for rows in (vectors, other)
    )
    assert relative_error(first.effective_diffusion, second.effective_diffusion) < 10.0 ** (2 * n - 11)
    assert relative_error(first.effective_drift, second.effective_drift) < 10.0 ** (2 * n - 11)
    for method in ("regular",) + ("cordes",) * (not time):
        plain = solve(case | {"cell": vectors}, method=method, resolution=[24, 12, 7][n - 2], estimate=n < 4)
        error = relative_error(plain.effective_diffusion, first.effective_diffusion)
        assert error < min(plain.error_estimate or 1, 0.01)
        assert relative_error(plain.effective_drift, first.effective_drift) < 0.01 * n**2


@pytest.mark.parametrize("options", [{"method": "regular"}, {"method": "cordes"}, {"basis": "fourier"}])
def test_a_turned_box_has_the_turned_result(options):
    turn = np.array([[0.6, 0.8], [-0.8, 0.6]])
    keys = {"dimension": 2, "form": "nondivergence", "diffusion": "1 + sin(2*pi*u)*cos(pi*v)/2"}
    flow = ["sin(pi*v)", "cos(2*pi*u) + 1"]
    box = solve(keys | {"cell": [1, 2], "parameters": {"u": "x", "v": "y"}, "drift": flow}, resolution=16, **options)
    keys |= {"cell": turn * [[1], [2]], "parameters": {"u": "0.6*x + 0.8*y", "v": "0.6*y - 0.8*x"}}
    drift = [f"({a})*({flow[0]}) + ({b})*({flow[1]})" for a, b in turn.T]
    turned = solve(keys | {"drift": drift}, resolution=16, **options)
    np.testing.assert_allclose(turned.effective_diffusion, turn.T @ box.effective_diffusion @ turn, atol=1e-7)
    np.testing.assert_allclose(turned.effective_drift, box.effective_drift @ turn, atol=1e-7)
    assert turned.cordes_delta == pytest.approx(box.cordes_delta)


def test_functions_get_cartesian_points_and_data_lie_along_the_lattice_vectors():
    keys = {"dimension": 2, "cell": HEXAGONAL, "diffusion": 1, "drift": [1, 2]}
    first, second = np.meshgrid(*[np.arange(48) / 48] * 2)

    def potential(points):
        p, q = 2 * np.pi * points[..., 0], 2 * np.pi * points[..., 1] / 3**0.5
        return np.sin(p - q) + np.cos(2 * q + 1) + np.cos(p + q) / 2

    want = solve(
        EGG_CRATE | keys | {"potential": "sin(p - q) + cos(2*q + 1) + cos(p + q)/2"}, basis="fourier", resolution=24
    )
    samples = potential(np.stack([first + second / 2, second * 3**0.5 / 2], axis=-1))
    for given in ({"potential": potential}, {"potential": "V", "data": {"V": samples}}):
        found = solve(keys | given, basis="fourier", resolution=24)
        assert relative_error(found.effective_diffusion, want.effective_diffusion) < 1e-5
        assert relative_error(found.density([[0.3, 0.4]]), want.density([[0.3, 0.4]])) < 1e-4


def slanted_layers(path, vectors):
    """Two equal layers along the second lattice vector, away from the origin."""
    nodes, quads = making.grid(4, 3)
    making.write(
        path,
        (nodes + 2) @ vectors,
        quads,
        label=lambda *y: 1 + (np.transpose(y[:2]) @ np.linalg.inv(vectors)[:, 0] > 2.5),
    )
    return path


def test_a_mesh_file_takes_lattice_vectors(tmp_path):
    vectors = np.array([[2, 0.5], [0.6, 0.8]])
    path, along = slanted_layers(tmp_path / "a.vtu", vectors), np.outer(vectors[1], vectors[1])
    layers = making.solve(path, cell=vectors, refine=1, output=tmp_path / "out")
    np.testing.assert_allclose(layers.effective_diffusion, 5.5 * along + 20 / 11 * (np.eye(2) - along), atol=1e-9)
    slope = driftcell.load(tmp_path / "out").corrector_gradient([[2.2, 2.5] @ vectors])[0]
    np.testing.assert_allclose(slope, 9 / 11 * (np.eye(2) - along), atol=1e-9)
    channel = making.solve(path, {1: {"diffusion": 1}, 2: "solid"}, cell=vectors)
    np.testing.assert_allclose(channel.effective_conductivity, along / 2, atol=1e-9)
    assert "only obliquely" in channel.warnings[0]
    assert "give the lattice vectors" in making.refusal(path)
    assert "not the cell that the lattice vectors span" in making.refusal(path, cell=[[2, 0.5], [0.5, 0.8]])
    assert "cell: is 1.0307764 x 1" in making.refusal(path, cell=vectors * [[0.5], [1]])


def test_a_channel_along_an_axis_blocks_the_other(tmp_path):
    vectors = np.array([[0.6, 0.8], [2, 0]])
    result = making.solve(slanted_layers(tmp_path / "a.vtu", vectors), {1: {"diffusion": 1}, 2: "solid"}, cell=vectors)
    assert result.tortuosity == [pytest.approx(1), None] and "along y, so" in result.warnings[0]


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"cell": [[0, 1], [0, 2]]}, "span no cell"),
        ({"cell": [[1, 0], [0, 0]]}, "span no cell"),
        ({"cell": [[1, 0], 2]}, "2 lattice vectors of 2 entries"),
        ({"cell": [[1, 0, 0], [0, 1, 0]]}, "2 lattice vectors of 2 entries"),
        ({"cell": [[1, 0], ["x", 1]]}, "does not depend on position"),
        ({"macro": {}}, "macro: does not go with an oblique cell"),
        ({"mesh": {"image": "any.tif"}}, "voxels are boxes"),
        ({"potential": "cos(2*q) - 3*y"}, r"take '-3\*y2' out .* 'drift: \[0, 3\]'"),
        ({"potential": "cos(p)"}, "period 2 along lattice vector 2"),
        ({"diffusion": "where(y > 0.8 and x > 1.4, -1, 1)"}, r"at y = \(1.4\d*, 0.8\d*\)"),
    ],
)
def test_refusals(keys, words):
    with pytest.raises(driftcell.InputError, match=words):
        solve(EGG_CRATE | {"cell": HEXAGONAL} | keys)


def test_rows_along_the_axes_are_a_box():
    assert "lattice" not in solve({"dimension": 2, "cell": [[2, 0], [0, 3]], "diffusion": 1}, resolution=4).report


def test_stored_and_exported_points_are_cartesian(tmp_path):
    case, vectors = random_medium(5, 3)
    (tmp_path / "case.json").write_text(json.dumps(case | {"cell": vectors.tolist()}))
    stored = run(tmp_path / "case.json", tmp_path / "out", "--resolution", 6, "--no-estimate", ranks=3)
    fresh = solve(tmp_path / "case.json", resolution=6)
    assert relative_error(stored["effective_diffusion"], fresh.effective_diffusion) < 1e-7
    mesh = meshio.read(tmp_path / "out" / "fields.xdmf")
    fractions, corners = mesh.points @ np.linalg.inv(vectors), mesh.points[mesh.cells[0].data]
    np.testing.assert_allclose([fractions.min(axis=0), fractions.max(axis=0)], [[0] * 3, [1] * 3], atol=1e-12)
    assert (np.linalg.det(corners[:, [1, 3, 4]] - corners[:, :1]) > 0).all()
    for result in (fresh, driftcell.load(tmp_path / "out")):
        np.testing.assert_allclose(result.density(mesh.points), mesh.point_data["density"], atol=1e-6)
    plane = sections(solve(EGG_CRATE | {"cell": HEXAGONAL}, resolution=6).fields, [0, 0])[0]
    np.testing.assert_allclose(plane.extent, [0, 1.5, 0, 3**0.5 / 2], atol=1e-12)
