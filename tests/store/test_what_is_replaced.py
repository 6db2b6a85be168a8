"""The one rule of all writers: inputs are never replaced, and other files only if they are this case's."""

import json
import os
import pickle
import shutil
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h5py
import meshio
import numpy as np
import pytest
from PIL import Image

import driftcell
from driftcell.results.pictures.sheets import draw_run
from driftcell.results.writing.manifest import MANIFEST_FILE, signature
from support import command, contents, execute, script

STORED = Path(__file__).parent
CASE = {
    "dimension": 1,
    "form": "divergence",
    "parameters": {"D": 2, "U": 1},
    "diffusion": "D + U*cos(2*pi*x)",
    "mesh": {"resolution": 16},
    "macro": {"resolution": 8},
}
OTHER = CASE | {"parameters": {"D": 2, "U": 0.5}}
LABELS = np.array([[0, 0, 1, 1]] * 4, np.uint8)
SCAN = {"form": "divergence", "materials": {0: {"diffusion": 1}, 1: {"diffusion": 3}}}
MINE = b"the user's own\n"

WRITERS = {
    "run": lambda case, folder, **options: driftcell.solve(case, output=folder, **options),
    "save": lambda case, folder, **options: driftcell.solve(case).save(folder, **options),
    "macro": lambda case, folder, **options: driftcell.macro(case, output=folder, **options),
    "study": lambda case, folder, **options: driftcell.study(case, output=folder, **options),
    "sweep": lambda case, folder, **options: driftcell.sweep(case, {"D": [2]}, output=folder, **options),
    "plot": lambda case, folder, **options: draw_run(driftcell.solve(case), folder, **options),
    "export": lambda case, folder, **options: driftcell.solve(case).export(folder / "a.xdmf", **options),
}
FILES = {
    "run": ["result.json", "fields.h5", "fields.xdmf"],
    "save": ["result.json", "fields.h5", "fields.xdmf"],
    "macro": ["macro.h5", "macro.xdmf", "macro.png"],
    "study": ["study.json", "study.csv", "study.png"],
    "sweep": ["sweep.json", "sweep.csv", "sweep.png", "D=2/point.json"],
    "plot": ["correctors.png"],
    "export": ["a.h5"],
}


def assert_refused(write, folder, message):
    before = contents(folder)
    with pytest.raises(driftcell.InputError, match=message):
        write()
    assert contents(folder) == before


@pytest.mark.parametrize("writer", WRITERS)
def test_only_the_files_of_the_same_case_are_replaced(tmp_path, writer):
    write, folder = WRITERS[writer], tmp_path / "copy"
    write(CASE, tmp_path / "first")
    shutil.copytree(tmp_path / "first", folder, copy_function=shutil.copyfile)  # with new dates
    write(CASE, folder)
    assert_refused(lambda: write(OTHER, folder), folder, "different case.*overwrite=True")
    for name in FILES[writer]:
        ours = (folder / name).read_bytes()
        (folder / name).write_bytes(ours + MINE)
        assert_refused(lambda: write(CASE, folder), folder, f"{name} is in the way.*overwrite=True")
        (folder / name).write_bytes(ours)
    for name in FILES[writer]:
        (folder / name).write_bytes(MINE)
    write(OTHER, folder, overwrite=True)
    assert MINE not in contents(folder).values()


@pytest.mark.parametrize("writer", WRITERS)
def test_no_writer_replaces_the_case_file_even_with_overwrite(tmp_path, writer):
    path = tmp_path / "case.json"
    path.write_text(json.dumps(CASE))
    os.link(path, tmp_path / FILES[writer][0])
    case = driftcell.Case(path, name="renamed")
    assert_refused(lambda: WRITERS[writer](case, tmp_path, overwrite=True), tmp_path, "is an input of the case")


def npz(folder):
    np.savez(folder / "in.npz", LABELS)
    return {"mesh": {"image": "in.npz"}}, "in.npz"


def slices(folder):
    (folder / "scan").mkdir()
    for k in range(4):
        Image.fromarray(LABELS).save(folder / f"scan/z{k}.png")
    return {"mesh": {"image": "scan/z*.png"}}, "scan/z2.png"


def metaimage(folder):
    LABELS.tofile(folder / "in.raw")
    (folder / "in.mhd").write_text("DimSize = 4 4\nElementType = MET_UCHAR\nElementDataFile = in.raw\n")
    return {"mesh": {"image": "in.mhd"}}, "in.raw"


def external_link(folder):
    with h5py.File(folder / "voxels.h5", "w") as data, h5py.File(folder / "in.h5", "w") as master:
        data["labels"], master["labels"] = LABELS, h5py.ExternalLink("voxels.h5", "labels")
    return {"mesh": {"image": "in.h5", "dataset": "labels"}}, "voxels.h5"


def square():
    points = np.array([[x, y] for y in range(5) for x in range(5)]) / 4
    return meshio.Mesh(points, [("quad", [[k, k + 1, k + 6, k + 5] for k in range(19) if k % 5 < 4])])


def xdmf(folder):
    square().write(folder / "in.xdmf")
    return {"mesh": {"file": "in.xdmf"}, "materials": None, "diffusion": 1}, "in.h5"


def abaqus(folder):
    mesh = square()
    nodes = "".join(f"{k}, {x}, {y}\n" for k, (x, y) in enumerate(mesh.points, 1))
    cells = "".join(f"{k}, {', '.join(map(str, cell + 1))}\n" for k, cell in enumerate(mesh.cells[0].data, 1))
    (folder / "nodes.inp").write_text(nodes)
    (folder / "part.inp").write_text(f"*NODE, INPUT=nodes.inp\n*ELEMENT, TYPE=CPS4\n{cells}")
    (folder / "in.inp").write_text("*INCLUDE, INPUT=part.inp\n")
    return {"mesh": {"file": "in.inp"}, "materials": None, "diffusion": 1}, "nodes.inp"


def data(folder):
    np.save(folder / "a.npy", 2 + np.cos(2 * np.pi * np.arange(32) / 32))
    return {"dimension": 1, "materials": None, "data": {"a": "a.npy"}, "diffusion": "a"}, "a.npy"


def options(folder):
    (folder / "my.opts").write_text("-ksp_rtol 1e-9\n")
    return {"dimension": 1, "materials": None, "diffusion": 1, "petsc": "-options_file my.opts"}, "my.opts"


def solved_from_files(project, kind):
    """The name of the input that is hardest to see."""
    project.mkdir()
    keys, name = kind(project)
    (project / "case.yaml").write_text(json.dumps({key: value for key, value in (SCAN | keys).items() if value}))
    driftcell.solve(project / "case.yaml", output=project / "run", estimate=False)
    return name


@pytest.mark.parametrize("kind", [npz, slices, metaimage, external_link, xdmf, abaqus, data, options])
def test_a_stored_result_knows_its_inputs_by_any_path(tmp_path, kind):
    project = tmp_path / "project"
    path = project / solved_from_files(project, kind)
    (tmp_path / "soft.npz").symlink_to(path)
    os.link(path, tmp_path / "beside.h5")
    result = driftcell.load(project / "run")
    for target in (path, project / "case.yaml", tmp_path / "soft.npz", project / "new/.." / path.relative_to(project)):
        assert_refused(lambda: result.export(target, format="npz", overwrite=True), tmp_path, "is an input")  # noqa: B023
    assert_refused(lambda: result.export(tmp_path / "beside.xdmf", overwrite=True), tmp_path, "is an input")

    (tmp_path / path.name).write_bytes(MINE)  # a namesake is no input
    assert result.export(tmp_path / path.name, format="npz")[0].read_bytes() != MINE
    moved = project.rename(tmp_path / "moved")
    with pytest.raises(driftcell.InputError, match="is an input"):
        driftcell.load(moved / "run").export(moved / path.relative_to(project), format="npz")


def test_no_picture_replaces_or_removes_the_image(tmp_path):
    Image.fromarray(LABELS).save(tmp_path / "density.png")
    case = SCAN | {"mesh": {"image": tmp_path / "density.png"}}
    result = driftcell.solve(case, output=tmp_path, overwrite=True)
    for write in (
        lambda: draw_run(result, tmp_path, overwrite=True),
        lambda: draw_run(result, tmp_path / "density.png"),
        lambda: result.plot("ellipse").savefig(tmp_path / "density"),
    ):
        assert_refused(write, tmp_path, "is an input")
    driftcell.solve(CASE, output=tmp_path, overwrite=True)
    np.testing.assert_array_equal(Image.open(tmp_path / "density.png"), LABELS)


def test_a_file_in_the_folder_of_a_later_point_is_found_before_any_is_solved(tmp_path):
    (tmp_path / "D=3").mkdir()
    (tmp_path / "D=3/fields.xdmf").write_bytes(MINE)
    assert_refused(lambda: driftcell.sweep(CASE, {"D": [2, 3]}, output=tmp_path), tmp_path, "fields.xdmf is in the way")


def test_a_file_that_appears_during_the_run_is_spared(tmp_path):
    from driftcell.linalg.observer import Observer

    class Meddler(Observer):
        def step(self, description):
            (tmp_path / "fields.xdmf").write_bytes(MINE)

    with pytest.raises(driftcell.SolveError, match=r"fields\.xdmf is in the way") as caught:
        driftcell.solve(CASE, output=tmp_path, progress=Meddler())
    assert caught.value.result.effective_diffusion[0, 0] == pytest.approx(np.sqrt(3), rel=0.01)
    assert (tmp_path / "fields.xdmf").read_bytes() == MINE


def test_the_command_refuses_once_on_three_ranks_and_knows_its_options_file(tmp_path):
    (tmp_path / "case.yaml").write_text(json.dumps(CASE))
    (tmp_path / "study.csv").write_text("-ksp_rtol 1e-9\n")
    before = contents(tmp_path)
    done = command(
        "study", "case.yaml", "--output", ".", "--overwrite", "-options_file", "study.csv", cwd=tmp_path, ranks=3
    )
    assert (done.returncode, done.stderr.count("is an input"), done.stdout) == (2, 1, ""), done.stderr
    assert contents(tmp_path) == before


@pytest.mark.parametrize("writer", ["macro", "study", "sweep", "plot"])
def test_a_folder_without_a_manifest_is_still_its_cases(tmp_path, writer):
    """Release 0.2.0 wrote a macroscopic run, a picture, a study and a sweep into this one."""
    write, folder = WRITERS[writer], shutil.copytree(STORED / "without-manifest", tmp_path / "out")
    assert_refused(lambda: write(OTHER, folder), folder, "different case")
    path = folder / FILES[writer][-1 if writer == "plot" else 1]
    path.write_bytes(MINE)
    assert_refused(lambda: write(CASE, folder), folder, "is in the way")
    shutil.copy(STORED / "without-manifest" / path.name, path)
    stored = json.loads((folder / "result.json").read_text())
    stored.pop("homogenized", None)  # or the run would keep it, and write nothing
    (folder / "result.json").write_text(json.dumps(stored))
    driftcell.solve(CASE, output=folder)  # whose manifest must take in the other files
    write(CASE, folder)


def test_version_1_of_the_manifest_still_reads(tmp_path):
    folder = shutil.copytree(STORED / "version-1/manifest", tmp_path / "out")
    assert_refused(lambda: WRITERS["study"](OTHER, folder), folder, "study.csv belongs to a different case")
    WRITERS["study"](CASE, folder)


def test_a_later_manifest_is_refused(tmp_path):
    (tmp_path / MANIFEST_FILE).write_text('{"format_version": 2}')
    assert_refused(lambda: driftcell.solve(CASE, output=tmp_path), tmp_path, "format version 2")


def test_a_huge_file_is_not_read_whole(tmp_path):
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(2**40)
        before = signature(tmp_path / "huge")
        file.write(b"x")
    assert signature(tmp_path / "huge") != before


def test_writers_in_one_folder_lose_no_entry(tmp_path):
    results = [driftcell.solve(CASE, resolution=8 + k) for k in range(8)]
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda k: results[k].export(tmp_path / f"{k}.xdmf"), range(8)))
    assert len(json.loads((tmp_path / MANIFEST_FILE).read_text())["files"]) == 8


KILLED = """
import os, signal, sys
import driftcell

def kill_before_a_rename(event, arguments):
    if event == "os.rename" and os.fspath(arguments[1]) == os.path.join(sys.argv[2], "fields.xdmf"):
        os.kill(os.getpid(), signal.SIGKILL)

sys.addaudithook(kill_before_a_rename)
driftcell.solve(sys.argv[1], output=sys.argv[2], tolerance=1e-4)
"""


def test_a_run_that_is_killed_between_two_files_is_continued(tmp_path):
    (tmp_path / "case.json").write_text(json.dumps(CASE))
    driftcell.solve(CASE, output=tmp_path / "out")
    assert (
        execute([sys.executable, "-c", KILLED, tmp_path / "case.json", tmp_path / "out"]).returncode == -signal.SIGKILL
    )
    assert driftcell.solve(CASE, output=tmp_path / "out", resume=True).has_fields
    assert not list(tmp_path.rglob("*.partial"))


ON_A_FULL_DISK = """
import json, resource, sys, warnings
from pathlib import Path
import driftcell
from driftcell.results.export_formats import FORMATS
from driftcell.results.pictures.sheets import draw_run
from driftcell_cli.main import main

warnings.simplefilter("ignore")
case = json.loads(sys.argv[1])
flat, solid = (driftcell.solve({"dimension": n, "diffusion": 1}, resolution=6, estimate=False) for n in (2, 3))

def export(name):
    return lambda: (flat if "triangle" in FORMATS[name].cells else solid).export("old.ele", format=name)

writers = {name: export(name) for name in FORMATS} | {
    "plot": lambda: draw_run(flat, Path("new/pictures")),
    "study": lambda: driftcell.study(case, output="new/study"),
}
flat.plot()  # Matplotlib may have a cache to write
resource.setrlimit(resource.RLIMIT_FSIZE, (300, resource.RLIM_INFINITY))
unnoticed = []
for name, write in writers.items():
    try:
        write()
        unnoticed.append(name)
    except driftcell.InputError:
        pass
sys.argv[1:] = ["init", "new/case"]
print(json.dumps([unnoticed, main()]))
"""


def test_a_full_disk_leaves_nothing_half_made(tmp_path):
    (tmp_path / "old.ele").write_bytes(MINE)
    assert script(ON_A_FULL_DISK, json.dumps(CASE), cwd=tmp_path) == [[], 2]
    assert [(path.name, path.read_bytes()) for path in tmp_path.iterdir()] == [("old.ele", MINE)]


@pytest.mark.parametrize(
    "petsc", ["-ksp_view :scan.npy", "-measure_ksp_monitor ascii:scan.npy::", "-options_file more.opts"]
)
def test_no_viewer_of_petsc_writes_over_an_input(tmp_path, monkeypatch, petsc):
    monkeypatch.chdir(tmp_path)
    np.save("scan.npy", LABELS)
    Path("more.opts").write_text("-ksp_view :more.opts  # itself\n")
    case = SCAN | {"mesh": {"image": "scan.npy"}, "petsc": petsc}
    assert_refused(lambda: driftcell.solve(case, overwrite=True), tmp_path, "PETSc option would write over")


def test_nor_does_the_log_that_petsc_writes_as_it_ends(tmp_path):
    (tmp_path / "case.yaml").write_text(json.dumps(CASE))
    before = contents(tmp_path)
    done = command("run", "case.yaml", "-log_view", ":case.yaml", cwd=tmp_path)
    assert (done.returncode, contents(tmp_path)) == (2, before) and "an input of the case" in done.stderr


@pytest.mark.parametrize(
    "answer",
    [
        lambda case: driftcell.study(case, refine=[0, 1], reference=1),
        lambda case: driftcell.sweep(case, {"D": [1]}, estimate=False),
    ],
    ids=["study", "sweep"],
)
def test_the_figure_of_a_study_or_a_sweep_is_not_saved_over_an_input(tmp_path, answer):
    Image.fromarray(LABELS).save(scan := tmp_path / "scan.png")
    materials = {0: {"diffusion": "D"}, 1: {"diffusion": lambda x, y: 3 + 0 * x}}
    case = SCAN | {"parameters": {"D": 1}, "materials": materials, "mesh": {"image": str(scan)}}
    figure = pickle.loads(pickle.dumps(answer(case))).plot()
    assert_refused(lambda: figure.savefig(scan), tmp_path, "is an input of the case")
    figure.savefig(tmp_path / "figure.png")
