"""Every public name has a docstring with its arguments and an example. The examples and the notebooks run."""

import doctest
import inspect
import re
import shutil
import sys

import numpy as np
import pytest

import driftcell
from support import INPUT, ROOT, execute

REFERENCE = (ROOT / "docs/api.md").read_text(encoding="utf-8")


def public_names():
    for name in driftcell.__all__:
        yield name, (value := getattr(driftcell, name))
        if inspect.isclass(value) and not issubclass(value, Exception):
            for member, found in inspect.getmembers(value):
                is_ours = (inspect.getdoc(found) or "").startswith("For the rest of the package")
                if not (member.startswith("_") or is_ours):
                    yield f"{name}.{member}", found


PUBLIC = {"driftcell": driftcell, **dict(public_names())}


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_has_the_arguments_and_an_example_that_runs(name, tmp_path, monkeypatch):
    text = inspect.getdoc(value := PUBLIC[name])
    if inspect.isroutine(value):
        described = " ".join(re.findall(r"(?m)^([\w*, ]+?)(?: :.*)?$", text.partition("Parameters\n---")[2]))
        assert set(inspect.signature(value).parameters) - {"self"} <= set(re.findall(r"\w+", described))
    owner, _, member = name.partition(".")
    section = REFERENCE.partition(f"::: driftcell.{owner}\n")[2].partition(":::")[0]
    assert name == "driftcell" or (f"driftcell.{owner}\n" in REFERENCE and member in section)
    shutil.copytree(INPUT, tmp_path / "input")
    monkeypatch.chdir(tmp_path)
    examples = doctest.DocTestParser().get_doctest(text, {"driftcell": driftcell, "np": np}, name, None, 0)
    outcome = doctest.DocTestRunner().run(examples)
    assert outcome.attempted and not outcome.failed


RUN_NOTEBOOK = """
import sys, nbclient, nbformat
notebook = nbclient.execute(nbformat.read(sys.argv[1], as_version=4), kernel_name="python3", timeout=200)
outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
assert not [output.text for output in outputs if "Warning" in output.get("text", "")]
print(*{kind for output in outputs for kind in output.get("data", ())})
"""


@pytest.mark.parametrize("name", ["sde", "scan"])
def test_a_notebook_runs_and_shows_tables_and_pictures(name, tmp_path):
    homes = {"IPYTHONDIR": str(tmp_path), "JUPYTER_DATA_DIR": str(tmp_path)}  # so that the kernel is this Python
    done = execute([sys.executable, "-c", RUN_NOTEBOOK, ROOT / f"docs/notebooks/{name}.ipynb"], cwd=tmp_path, env=homes)
    assert done.returncode == 0, done.stderr
    assert {"text/html", "image/png"} <= set(done.stdout.split())
