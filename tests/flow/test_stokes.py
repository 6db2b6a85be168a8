"""The permeability of images: invariances, PETSc's own solvers, the count of steps, and what is stored."""

import meshio
import numpy as np
import pytest
import tifffile
import yaml

import driftcell
from flow.porous import blobs, error_by_entry, image_case
from support import INPUT, run

SOLID = blobs(np.random.default_rng(1), (8, 9, 10), 0.5, 1.0)
SPACING = [1, 2, 0.7]


def plain(case, **options):
    return driftcell.solve(case, fields=False, **options).permeability_uncorrected


def flow_solves(result):
    return [solve for solve in result["solves"] if solve["name"].startswith("flow")]


def written(folder, case):
    np.save(folder / "image.npy", case["mesh"]["image"])
    (folder / "case.yaml").write_text(yaml.safe_dump(case | {"mesh": case["mesh"] | {"image": "image.npy"}}))
    return folder / "case.yaml"


def test_fixed_ends_are_the_mirrored_problem():
    fixed = plain(image_case(SOLID, spacing=SPACING, ends="fixed"))
    assert error_by_entry(fixed, plain(image_case(SOLID, spacing=SPACING, mirror=True))) < 1e-9


def test_it_follows_a_shift_a_turn_and_a_change_of_units():
    first = driftcell.solve(image_case(SOLID, spacing=SPACING), fields=False)
    moved = np.roll(SOLID, (3, 1, 4), (0, 1, 2)).T[:, ::-1]
    other = driftcell.solve(image_case(moved, spacing=[1e-6 * side for side in SPACING[::-1]]), fields=False)
    signs = np.outer([1, -1, 1], [1, -1, 1])
    assert error_by_entry(1e12 * signs * other.permeability[::-1, ::-1], first.permeability) < 1e-5


@pytest.mark.parametrize("ends", ["periodic", "fixed"])
@pytest.mark.parametrize("kind", ["fieldsplit", "lu"])
def test_the_assembled_matrix_gives_the_same(kind, ends):
    case = image_case(SOLID, spacing=SPACING, ends=ends)
    result = driftcell.solve(case | {"petsc": f"-flow_pc_type {kind}"}, fields=False)
    assert error_by_entry(result.permeability_uncorrected, plain(case)) < 1e-8
    assert result.solver_options["flow_1"]["pc_type"] == kind


def test_options_without_the_prefix_leave_the_flow_alone():
    case = image_case(SOLID)
    assert error_by_entry(plain(case | {"petsc": "-pc_type gamg -ksp_type cg"}), plain(case)) < 1e-12


@pytest.mark.parametrize("porosity", [0.25, 0.6, 0.95])
def test_the_steps_stay_few(porosity):
    case = image_case(blobs(np.random.default_rng(2), (24,) * 3, porosity)) | {"petsc": "-flow_ksp_rtol 1e-2"}
    steps = [solve["iterations"] for solve in flow_solves(driftcell.solve(case, fields=False))]
    assert 0 < max(steps) <= 10


def test_a_duct_beside_a_closed_pore_and_outside_the_sample():
    labels = np.ones((16, 20, 2), np.uint8)
    labels[1:13, 1:13], labels[14, 3, 0], labels[:, 16:] = 0, 0, 2
    case = image_case(labels)
    result = driftcell.solve(case | {"materials": case["materials"] | {2: "outside"}})
    exact = 0.0351443 * 12**4 / 16**2  # by the series for a square
    assert abs(result.permeability[0, 0] / exact - 1) < result.errors["permeability"] < 0.03
    assert not result.permeability[1:].any() and len(flow_solves(result)) == 1
    np.testing.assert_allclose(result.velocity([[0.5, 3.5, 14.5], [1, 0.5, 0.5]]), 0, atol=1e-4)
    with pytest.raises(driftcell.InputError, match="no pores lead"):
        result.pressure([[1, 5, 5]], axis="y")


def test_a_sealed_image_has_no_permeability():
    result = driftcell.solve(image_case(np.pad(np.zeros((3, 3), bool), 1, constant_values=True)))
    assert not result.permeability.any() and result.errors["permeability"] == 0
    assert not result.velocity([[2, 2]]).any()


@pytest.mark.parametrize("ends", [pytest.param("periodic", marks=pytest.mark.slow), "fixed"])
def test_three_ranks_store_the_same_flow_and_resume_from_it(tmp_path, ends):
    case = image_case(SOLID, spacing=SPACING, ends=ends)
    alone = driftcell.solve(case)
    run(written(tmp_path, case), tmp_path / "out", ranks=3)
    stored = driftcell.load(tmp_path / "out")
    assert error_by_entry(stored.permeability, alone.permeability) < 1e-5
    centres = (np.argwhere(np.ones_like(SOLID))[:, ::-1] + 0.5) * SPACING
    velocity = stored.velocity(centres, axis="y")
    np.testing.assert_allclose(velocity, alone.velocity(centres, axis=1), atol=1e-4)
    assert velocity[:, 1].mean() == pytest.approx(stored.permeability_uncorrected[1, 1], rel=1e-4)
    assert (np.isnan(stored.pressure(centres)) == SOLID.ravel()).all()
    again = driftcell.solve(tmp_path / "case.yaml", output=tmp_path / "out", resume=True)
    assert [solve["restored"] for solve in flow_solves(again)] == [True] * 3


def test_a_stopped_flow_goes_on(tmp_path, monkeypatch):
    from driftcell.flow.preconditioner import BlockPreconditioner

    case, finish, stop = image_case(SOLID), BlockPreconditioner.finish, tmp_path / "stop"
    with monkeypatch.context() as patch, pytest.raises(driftcell.Stopped, match="in the solve 'flow_1'"):
        patch.setattr("driftcell.store.checkpointer._PAUSE", 0)
        patch.setattr(BlockPreconditioner, "finish", lambda *words: stop.touch() or finish(*words))
        driftcell.solve(case, output=tmp_path / "out", stop_files=[stop], fields=False)
    assert list((tmp_path / "out/checkpoints").glob("*flow_1.h5"))
    assert error_by_entry(plain(case, output=tmp_path / "out", resume=True), plain(case)) < 1e-9


def test_the_table_the_picture_and_the_exports(tmp_path):
    sizes = {f"PhysicalSize{axis}": 2.0 for axis in "XYZ"}
    tifffile.imwrite(tmp_path / "scan.ome.tif", SOLID.astype(np.uint8), ome=True, metadata={"axes": "ZYX", **sizes})
    result = driftcell.solve(image_case(SOLID) | {"mesh": {"image": tmp_path / "scan.ome.tif", "ends": "periodic"}})
    assert result.unit_of_length == 1e-6 and "in darcy" in str(result)
    assert "darcy" not in str(driftcell.solve(image_case(SOLID), fields=False))
    assert result.grid("velocity", axis="z")[..., 2].mean() == pytest.approx(
        result.permeability_uncorrected[2, 2], 1e-4
    )
    assert len(result.plot("flow").axes) == 6
    assert {"velocity_3", "pressure_1"} <= meshio.read(result.export(tmp_path / "flow.vtu")[0]).point_data.keys()
    assert np.load(result.export(tmp_path / "flow.npz")[0])["velocity_1"].shape[1] == 3
    assert b'Name="velocity_2"' in result.export(tmp_path / "flow.vti")[0].read_bytes()


def test_the_memory_check_counts_the_flow():
    case = image_case(SOLID, refine=3)
    assert (
        driftcell.check(case).memory_bytes
        > driftcell.check(case | {"flow": None}).memory_bytes + 50 * 8**3 * SOLID.size
    )


SLIT = {"dimension": 2, "diffusion": 1, "solid": "y > 0.6", "flow": "stokes"}
BINDER = image_case(SOLID + 2 * np.roll(SOLID, 1) * ~SOLID)
BINDER["materials"][2] = {"diffusion": 0.2}


@pytest.mark.parametrize(
    ("case", "words"),
    [
        (SLIT | {"solid": None}, "without a wall"),
        (SLIT | {"solid": "y > 2"}, "without a wall"),
        (image_case(np.zeros((4, 5), bool)), "No voxel is solid"),
        (BINDER, "materials 0 and 2 differ"),
        (
            driftcell.Case(INPUT / "discs-2d.yaml").to_mapping()
            | {"flow": "stokes", "mesh": {"file": INPUT / "discs-2d.msh"}},
            "not on a mesh file",
        ),
        (SLIT | {"flow": "darcy"}, "expected stokes"),
        (SLIT | {"dimension": 1, "solid": "x > 0.6"}, "2 or 3 dimensions"),
        (SLIT | {"cell": [[1, 0], [0.5, 1]]}, "right angles"),
        (SLIT | {"flow": {"velocity": [1, 0.1]}}, r"blocked direction.*along \(1, 0\)"),
        (SLIT | {"flow": {"velocity": ["y", 0]}}, "mean over the pores"),
        (SLIT | {"flow": {"velocity": [1, 0]}, "period": 1}, "does not go with period"),
        (SLIT | {"flow": {"velocity": [1, 0]}, "variables": {"s": {"rates": [[0, 1], [1, 0]]}}}, "with variables"),
        (image_case(SOLID, {"velocity": [1, 0, 0]}, ends="fixed"), "periodic cell"),
    ],
)
def test_refusals(case, words):
    with pytest.raises(driftcell.InputError, match=words):
        driftcell.solve(case, fields=False)
