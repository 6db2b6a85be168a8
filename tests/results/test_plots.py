"""driftcell plot: what is drawn, judged from the figure before it is saved."""

import shutil
import sys

import numpy as np
import pytest
from matplotlib.colors import LogNorm
from PIL import Image

import driftcell
from driftcell.results.pictures.figure import new_figure, plain, save
from support import INPUT, command, execute

pytestmark = pytest.mark.filterwarnings(
    "error::RuntimeWarning", "error::UserWarning", "ignore::driftcell.AccuracyWarning"
)


def panels(folder, subject, through=None):
    figure = driftcell.load(folder).plot(subject, through=through)
    return [axes for axes in figure.axes if axes.get_title()]


def solved(case, folder, **options):
    return driftcell.solve(case, output=folder, estimate=False, **options)


def test_the_command_needs_no_display_and_one_rank_writes(grids, tmp_path):
    folder = shutil.copytree(grids[2], tmp_path / "run")
    done = command("plot", folder, ranks=2, env={"DISPLAY": "", "MPLBACKEND": "TkAgg"})
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.split() == [str(folder / f"{name}.png") for name in ("density", "correctors", "ellipse")]
    for path in done.stdout.split():
        assert np.asarray(Image.open(path).convert("L")).std() > 10


def test_plot_and_export_load_neither_mpi_nor_petsc(grids, tmp_path):
    source = """
import json, sys
from driftcell_cli.main import main
folder, statuses = sys.argv[1], []
for words in (["plot", folder, "--output", "all.pdf"], ["export", folder, "a.vtu"]):
    sys.argv[1:] = words
    statuses.append(main())
print(json.dumps([statuses, [name for name in ("mpi4py", "petsc4py", "matplotlib.pyplot") if name in sys.modules]]))
"""
    done = execute([sys.executable, "-c", source, grids[1]], cwd=tmp_path)
    assert done.stdout.splitlines() == ["all.pdf", "a.vtu", "[[0, 0], []]"], done.stderr
    assert (tmp_path / "all.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize("n", [3, 4])
def test_slices_pass_through_the_given_point(grids, n):
    result, through = driftcell.load(grids[n]), [2e-7, 3e-7, 4e-7, 5e-7][:n]
    last = panels(grids[n], "correctors", list(map(str, through)))[-1]  # χ_n on the last two axes
    image = last.images[0].get_array()
    point = [*through[:-2], 10.5 / image.shape[1] * result.cell[-2], 50.5 / image.shape[0] * result.cell[-1]]
    assert image[50, 10] == pytest.approx(result.corrector([point])[0, -1], rel=1e-9, abs=0)
    with pytest.raises(driftcell.InputError, match=f"expected {n} coordinates"):
        panels(grids[n], "correctors", ["0"])


def test_a_steep_density_is_logarithmic_and_has_no_current(tmp_path):
    solved(INPUT / "barrier-2d.yaml", tmp_path, resolution=32)
    (axes,) = panels(tmp_path, "density")
    norm = axes.images[0].norm
    assert isinstance(norm, LogNorm)
    assert np.log(norm.vmax / norm.vmin) == pytest.approx(24, abs=0.2)
    assert not axes.collections


@pytest.mark.parametrize("method", ["regular", "cordes"])
@pytest.mark.parametrize("push", [0, 1])
def test_a_current_is_drawn_only_if_it_is_more_than_the_meshs_error(tmp_path, method, push):
    drift = [f"{push} + 3*sin(2*pi*x)*cos(2*pi*y)", "3*cos(2*pi*x)*sin(2*pi*y)"]
    solved({"dimension": 2, "diffusion": 1, "drift": drift}, tmp_path, resolution=64, method=method)
    assert len(panels(tmp_path, "density")[0].collections) == push
    assert bool(panels(tmp_path, "ellipse")[0].texts) == push  # the arrow of the drift


def test_the_ellipse_is_that_of_the_matrix_also_in_a_needle_of_a_cell(tmp_path):
    matrix = np.array([[2e-9, 5e-10], [5e-10, 1e-9]])
    solved({"dimension": 2, "cell": [1e-6, 1e-9], "diffusion": matrix}, tmp_path, resolution=4)
    outline = panels(tmp_path, "ellipse")[0].patches[0].get_xy()
    np.testing.assert_allclose(np.einsum("ki,ij,kj->k", outline, np.linalg.inv(matrix), outline), 1)
    assert panels(tmp_path, "density")[0].get_box_aspect() == 0.25
    save(driftcell.load(tmp_path).plot(), tmp_path / "all.png", dpi=30)


def test_a_users_text_is_no_formula_and_a_bad_target_is_named(tmp_path):
    figure = new_figure(2, 1)
    figure.suptitle(plain("a $\\nonsense{$ \0 名"))
    save(figure, tmp_path / "a.png")
    with pytest.raises(driftcell.InputError, match="cannot write the picture"):
        save(figure, tmp_path / "a.png" / "b.png")


@pytest.mark.parametrize("wave", [(1, 1), (2, 3), (-3, 1)])
def test_a_gradient_along_any_direction_is_drawn_without_a_current(wave):
    drift = [f"{k}*sin({wave[0]}*x + {wave[1]}*y)" for k in wave]
    result = driftcell.solve({"dimension": 2, "cell": "2*pi", "diffusion": 0.8, "drift": drift}, resolution=64)
    assert not result.plot("density").axes[0].collections
