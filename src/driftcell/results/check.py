"""The answer of `check`."""

from __future__ import annotations

from driftcell.base.memory import size_text
from driftcell.base.text import counted
from driftcell.results.record import Record
from driftcell.results.tables.printout import Printout, Row
from driftcell.results.tables.run import cordes_row, problem_rows

_REFINES = "{:g} (the run chooses its meshes; the memory is that of the one above)"


class Check(Record):
    """What a run of a case would do and need. `driftcell.check` returns it, and it shows itself as a table.

    Every key of `driftcell check --json` is an attribute. These are the most useful.

    Attributes
    ----------
    method, method_reason : str
        The scheme that would run, and why.
    vertices : int
        The size of the mesh.
    memory_bytes : int
        The peak memory of all the ranks together.
    suggested_ranks : int
        How many ranks suit a problem of this size.
    warnings : list of str
        What may be wrong with the case.

    Examples
    --------
    >>> found = driftcell.check("input/cellular-2d.yaml", resolution=100)
    >>> found.method, found.vertices
    ('regular', 10000)
    """

    method: str
    method_reason: str
    vertices: int
    memory_bytes: int
    suggested_ranks: int
    warnings: list[str]

    def table(self) -> Printout:
        found = self.report
        ranks, suggested = found["ranks"], found["suggested_ranks"]
        each = size_text(found["memory_bytes_on_suggested_ranks"] / suggested)
        rows = [
            *problem_rows(found["form"], found, found),
            Row("Mesh", [f"{found['dimension']}D, {found['mesh']}, {found['vertices']:,} vertices"]),
            Row("Tolerance", [_REFINES.format(found["tolerance"])] if "tolerance" in found else []),
            Row("Scheme", [f"{found['method']} ({found['method_reason']})"]),
            Row("Basis", [] if found["basis"] == "p1" else [found["basis"]]),
            cordes_row(found),
            Row("Memory", [f"about {size_text(found['memory_bytes'])} on {counted(ranks, 'rank')}"]),
            Row("Suggested ranks", [f"{suggested}, with {each} each"]),
        ]
        return Printout(f"{found['name']}: the case is valid", [rows])
