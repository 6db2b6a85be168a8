"""The contracts in pyproject.toml order the folders. This orders the files."""

from graphlib import TopologicalSorter

import pytest

grimp = pytest.importorskip("grimp")  # it comes with import-linter


def test_no_files_import_each_other_in_a_ring():
    """Imports inside functions count. The package's own imports are left out, since it only names its interface."""
    graph = grimp.build_graph("driftcell", "driftcell_cli", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules - {"driftcell"}}
    TopologicalSorter(imports).prepare()  # raises CycleError, which lists the ring
