"""What an Abaqus file says beside its mesh is applied, or refused where it matters."""

import json

import numpy as np
import pytest

from readers.making import CRACK, SEAM, TWO, assert_layers, refusal, solve

LAYERS = """*Node
1, 0, 0
2, 0.5, 0
3, 1, 0
4, 0, 1
5, 0.5, 1
6, 1, 1
*Element, type=DC2D4, elset=left
1, 1, 2, 5, 4
*Element, type=DC2D4, elset=right
2, 2, 3, 6, 5
"""
SECTION = "*Solid Section, elset=right, material=ply, orientation=Fibres\n"
ISOTROPIC = {"left": TWO[1], "right": TWO[2]}
FIBRES = {"left": TWO[1], "right": {"diffusion": [10, 1]}}


@pytest.fixture
def written(tmp_path):
    def write(text):
        (tmp_path / "a.inp").write_text(text)
        return tmp_path / "a.inp"

    return write


@pytest.mark.parametrize(
    "definition",
    [
        "\n0.8, 0.6, 0, -1, 1, 0",
        "\n1.8, 2.6, 0, 1, 3, 0, 1, 2, 0\n1, 0.",
        "\n1., 0., 0., 0., 1., 0.\n3, 36.869897646",
    ],
)
def test_the_refusal_has_the_tensor_in_the_axes_of_the_mesh(written, definition):
    message = refusal(written(f"{LAYERS}*Orientation, name=FIBRES{definition}\n{SECTION}"), FIBRES)
    assert "materials.right.diffusion" in message and "*Orientation Fibres" in message
    along = np.array([0.8, 0.6])
    np.testing.assert_allclose(
        json.loads(message.rpartition("diffusion: ")[2][:-1]), np.eye(2) + 9 * np.outer(along, along)
    )


@pytest.mark.parametrize(
    "definition",
    [
        "\n0, 1, 0, -1, 0, 0",
        "\n0, 0, 1, 0, 1, 0",
        ", system=CYLINDRICAL\n0, 0, 0, 0, 0, 1",
        ", definition=NODES\n2, 4",
        ", system=USER",
        "\nGrains\n3, 0.",
    ],
)
def test_an_orientation_matters_only_to_what_has_a_direction(written, definition):
    path = written(f"{LAYERS}{SECTION}*Orientation, name=Fibres{definition}\n")
    assert_layers(result := solve(path, ISOTROPIC))
    assert result.warnings == []
    assert solve(path, {"left": FIBRES["right"], "right": {"diffusion": "2 + sin(2*pi*y)"}}).warnings == []
    assert solve(path, {"left": FIBRES["right"], "right": "solid"}).porosity == pytest.approx(0.5)
    assert "*Orientation" in refusal(path, FIBRES)
    assert "*Orientation" in refusal(path, None, diffusion=[1, "2 + sin(2*pi*y)"])
    assert "right.drift" in refusal(path, {"left": TWO[1], "right": {"diffusion": 1, "drift": [0, 1]}})


@pytest.mark.parametrize(
    "text",
    [
        "*Orientation, name=Unused\n0, 1, 0, -1, 0, 0\n",
        "*Orientation, name=Fibres\n1., 0., 0., 0., 1., 0.\n3, 0.\n" + SECTION,
        "*Orientation, name=Fibres\n-1, 0, 0, 0, 1, 0\n" + SECTION,
    ],
)
def test_orientations_that_change_nothing(written, text):
    result = solve(written(LAYERS + text), FIBRES)
    np.testing.assert_allclose(result.effective_diffusion, np.diag([20 / 11, 1]), atol=1e-9)


def test_shells_and_layers_have_orientations_too(written):
    turned = LAYERS + "*Orientation, name=Fibres\n0, 1, 0, -1, 0, 0\n"
    for section in (
        "*Shell Section, elset=right,\norientation=Fibres",
        "*Solid Section, elset=right, composite\n1, 3, m, Fibres",
    ):
        assert "*Orientation" in refusal(written(f"{turned}{section}\n"), FIBRES)


def test_an_instance_is_shifted_and_then_turned(written):
    path = written(LAYERS + "*Instance, name=a, part=b\n2, 0, 0\n1, 0, 0, 1, 0, 1, 90\n*End Instance\n")
    inside = "where(0 < x and x < 1 and 1 < y and y < 1.5, 1, 99)"
    result = solve(path, {"left": {"diffusion": inside}, "right": TWO[2]})
    np.testing.assert_allclose(result.effective_diffusion, np.diag([5.5, 20 / 11]), atol=1e-9)
    assert "*Instance" in refusal(path, FIBRES)


def test_ties_do_not_settle_what_doubled_nodes_are(written):
    apart = LAYERS.replace("2, 2, 3, 6, 5", "2, 7, 3, 6, 8") + "*Node\n7, 0.5, 0\n8, 0.5, 1\n"
    assert solve(written(apart), ISOTROPIC, mesh=CRACK).tortuosity[0] is None
    path = written(apart + "*Tie, name=glue\na, b\n")
    assert "*Tie" in refusal(path, ISOTROPIC) and "*Tie" in refusal(path, ISOTROPIC, mesh=CRACK)
    assert_layers(solve(path, ISOTROPIC, mesh=SEAM))


def test_other_coordinates_are_not_taken_for_plane_ones(written):
    assert "axisymmetric" in refusal(written(LAYERS.replace("DC2D4", "DCAX4")), ISOTROPIC)
    assert "cylindrical" in refusal(written(LAYERS.replace("*Node", "*Node, system=C")), ISOTROPIC)


def test_a_quadratic_bar_lists_its_middle_node_second(written):
    text = "*Node\n1, 0\n2, 0.25\n3, 0.5\n4, 0.75\n5, 1\n"
    text += "*Element, type=DC1D3, elset=left\n1, 1, 2, 3\n*Element, type=DC1D3, elset=right\n2, 3, 4, 5\n"
    assert_layers(solve(written(text), ISOTROPIC))


@pytest.mark.parametrize(
    "section",
    [SECTION.replace("Solid Section", "SolidSection"), SECTION.replace("orientation", "orient"), "  " + SECTION],
)
def test_a_section_may_be_spelled_in_any_way_that_abaqus_reads(written, section):
    path = written(f"{LAYERS}*Orientation, name=Fibres\n0, 1, 0, -1, 0, 0\n{section}")
    assert "*Orientation Fibres" in refusal(path, FIBRES)


def assembled(part="", assembly=""):
    instance = "*Instance, name=P-1, part=P\n*End Instance\n"
    return f"*Part, name=P\n{LAYERS}{part}*End Part\n*Assembly\n{instance}{assembly}*End Assembly\n"


@pytest.mark.parametrize(
    ("text", "other"),
    [
        (assembled(assembly="*Elset, elset=Left, instance=P-1\n2\n"), "Assembly.left"),
        (assembled("*Solid Section, elset=right, material=left\n"), "Material.left"),
    ],
)
def test_sets_with_one_name_are_not_united(written, text, other):
    assert other in refusal(written(text), {"left": TWO[1], "others": TWO[2]})
    assert_layers(solve(written(text), {"Part.left": TWO[1], other: TWO[2]}))


@pytest.mark.parametrize(
    "text",
    [
        assembled(assembly="*Node\n1, 5., 5., 0.\n*Element, type=MASS, elset=point\n1, 1\n*Elset, elset=a\npoint\n"),
        assembled("*Node\n7, 5., 5., 3.\n", "*Elset, elset=left\nP-1.left\n"),
        f"*Part, name=spare\n{LAYERS}*End Part\n{assembled()}",
        LAYERS.replace("*", "  *").replace(", elset=right", ",\n elset=b")
        + "*Elset,\n elset=right,\n generate\n2, 2, 1",
    ],
)
def test_reference_points_spare_parts_and_continued_keywords(written, text):
    assert_layers(solve(written(text), ISOTROPIC))
