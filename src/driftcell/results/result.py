"""The result of a run, fresh or loaded. Needs neither MPI nor PETSc."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from driftcell.base.arrays import Reals
from driftcell.base.caller import spelt
from driftcell.base.errors import InputError
from driftcell.base.paths import PathLike, user_path
from driftcell.base.text import quoted
from driftcell.case.coefficients import constants_scope, parameter_values, stored_model
from driftcell.case.paths import anchored
from driftcell.results.fields import Fields, read_fields, stored_unit_cell
from driftcell.results.grid import on_grid
from driftcell.results.layout import FIELDS_FILE, RESULT_FILE
from driftcell.results.record import Record
from driftcell.results.report import (
    Convergence,
    Report,
    Solve,
    StoredDiagnostic,
    doubts_of,
    is_upper_bound,
    read_report,
)
from driftcell.results.tables.printout import Printout
from driftcell.results.tables.run import result_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result(Record):
    """The answer to a cell problem. `driftcell.solve`, `driftcell.macro` and `driftcell.load` return it.

    Every key of `result.json` is an attribute, with vectors and matrices as NumPy arrays. `print` and Jupyter show
    a result as a table. Under MPI every rank has the same result, and any rank may call its methods alone.

    The methods that take `points` accept any shape (..., n), where the last axis holds x, y, z. The fields repeat
    outside the cell, unless its ends are fixed.

    Attributes
    ----------
    effective_diffusion : ndarray
        The matrix Ā, with rows and columns in the order x, y, z. For pure diffusion on an image it is the
        central value between `lower_bound` and `upper_bound`.
    effective_drift : ndarray
        The vector b̄.
    error_estimate : float or None
        An estimate of the relative error of Ā, or None if there is none.
    warnings : list of str
        What you should know before you use the numbers.
    folder : Path or None
        Where the run was written, or was loaded from.

    Examples
    --------
    >>> result = driftcell.solve({"dimension": 1, "diffusion": 1, "potential": "cos(2*pi*x)"})
    >>> result.effective_diffusion.round(4)
    array([[0.6239]])
    """

    # Every result has these.
    format_version: int
    effective_diffusion: Reals
    effective_drift: Reals
    error_estimate: float | None
    method: str
    method_reason: str
    cordes_delta: float | None
    warnings: list[str]
    solves: list[Solve]
    dimension: int
    cell: list[float]
    mesh: str
    resolution: list[int] | None
    vertices: int
    ranks: int
    seconds: float
    versions: dict[str, str]
    name: str
    python_functions: list[str]
    petsc_options: dict[str, str | None]
    solver_options: dict[str, dict[str, str | None]]
    # These raise AttributeError where they do not apply.
    convergence: Convergence
    tolerance: float
    refine: int
    lattice: list[list[float]]
    fitted: bool
    period: float
    steps: int
    ends: str
    ends_reason: str
    voxel_axes: list[list[float]]
    porosity: float
    open_porosity: float
    effective_conductivity: Reals
    tortuosity: list[float | None]
    lower_bound: Reals
    upper_bound: Reals
    tortuosity_bounds: list[list[float | None] | None]
    no_fields: bool
    case_folder: str
    other_inputs: list[str]
    fingerprint: Mapping[str, Any]
    reused_cell_run: str | None
    homogenized: dict[str, Any]
    epsilon: list[dict[str, Any]]

    report: Report
    _ARRAYS = ("effective_diffusion", "effective_drift", "effective_conductivity", "lower_bound", "upper_bound")

    def __init__(self, report: Report, fields: Fields | str, folder: Path | None = None) -> None:
        """`fields` may be the reason that there are none."""
        super().__init__(report, folder)
        self._fields = fields

    def __repr__(self) -> str:
        bound = " (an upper bound)" if is_upper_bound(self.report) else ""
        shown = f"effective_diffusion={self.report['effective_diffusion']}{bound}, error_estimate={self.error_estimate}"
        doubts = "".join(f"\n  warning: {text}" for text in doubts_of(self.report))
        return f"Result({shown}, form={self.form!r}, method={self.method!r}){doubts}"

    def __getstate__(self) -> dict[str, Any]:
        """Python functions stay behind, as they do when a result is stored: few of them can be pickled."""
        if isinstance(fields := self._fields, str) or not self.report["python_functions"]:
            return vars(self)
        return {**vars(self), "_fields": Fields(fields.attributes, fields.arrays, None)}

    def __deepcopy__(self, memo: dict[int, Any]) -> Result:
        return Result(copy.deepcopy(self.report, memo), self._fields, self.folder)  # fields never change

    @property
    def form(self) -> str:
        """The equation that was solved: `nondivergence` or `divergence`.

        Examples
        --------
        >>> driftcell.solve("input/tilted-1d.yaml").form
        'nondivergence'
        """
        return self.report["form"]

    @property
    def basis(self) -> str:
        """The functions that the solution is made of: `p1` or `fourier`.

        Examples
        --------
        >>> driftcell.solve("input/tilted-1d.yaml", tolerance=1e-8).basis
        'fourier'
        """
        return self.report["basis"]

    @property
    def notes(self) -> list[StoredDiagnostic]:
        """What happened on the way and needs no action. Each note is a dict with a `code` and a `text`.

        Examples
        --------
        >>> [note["code"] for note in driftcell.solve({"dimension": 1, "period": 1, "diffusion": 1}).notes]
        ['nothing_depends_on_time']
        """
        return self.report["notes"]

    @property
    def diagnostics(self) -> list[StoredDiagnostic]:
        """The warnings, each as a dict with a `code` and a `text`.

        Examples
        --------
        >>> result = driftcell.solve({"dimension": 1, "diffusion": 1, "petsc": "-ksp_rtoll 1e-9"})
        >>> [found["code"] for found in result.diagnostics]
        ['unused_option']
        """
        return self.report["diagnostics"]

    @property
    def case(self) -> dict[str, Any]:
        """The keys of the case, from which `Case` builds it again in any folder.

        A short text stands for each array and Python function. Paths are absolute, unless the file has moved.

        Examples
        --------
        >>> result = driftcell.solve("input/tilted-1d.yaml")
        >>> driftcell.Case(result.case) == driftcell.Case("input/tilted-1d.yaml")
        True
        """
        keys, folder = copy.deepcopy(self.report["case"]), self.report.get("case_folder")
        return anchored(keys, Path(folder), if_there=True) if folder else keys

    @property
    def parameters(self) -> dict[str, Any]:
        """The parameters of the case as numbers. One that depends on position or time stays as it is written.

        Examples
        --------
        >>> driftcell.solve({"dimension": 1, "parameters": {"D": "1/4"}, "diffusion": "D"}).parameters
        {'D': 0.25}
        """
        keys = self.report["case"]
        return parameter_values(keys, constants_scope(keys, self.dimension))

    def density(self, points: ArrayLike, t: float | None = None) -> Reals:
        """The invariant measure r, which has mean 1 over the cell and is 0 in solid.

        Parameters
        ----------
        points : array_like, shape (..., n)
            Where to evaluate it.
        t : float, optional
            The time, if the case has a period. By default the mean over the period is given.

        Returns
        -------
        ndarray, shape (...)

        Examples
        --------
        >>> result = driftcell.solve({"dimension": 1, "diffusion": 1, "potential": "cos(2*pi*x)"})
        >>> result.density([[0.0], [0.5]]).round(3)
        array([0.291, 2.147])
        """
        return self._at(t).evaluated("density", points)

    def current(self, points: ArrayLike, t: float | None = None) -> Reals:
        """The probability current rb − div(rA), whose mean is the effective drift. It is 0 in solid.

        Parameters
        ----------
        points : array_like, shape (..., n)
            Where to evaluate it.
        t : float, optional
            The time, if the case has a period. By default the mean over the period is given.

        Returns
        -------
        ndarray, shape (..., n)

        Examples
        --------
        >>> result = driftcell.solve({"dimension": 2, "diffusion": 1, "drift": ["sin(2*pi*y)", 1]})
        >>> result.current([[0, 0.25]]).round(2)
        array([[1., 1.]])
        """
        return self._at(t).evaluated("current", points)

    def corrector(self, points: ArrayLike, t: float | None = None) -> Reals:
        """The correctors χ, one for each axis. They are NaN in solid.

        Parameters
        ----------
        points : array_like, shape (..., n)
            Where to evaluate them.
        t : float, optional
            The time, if the case has a period. By default the mean over the period is given.

        Returns
        -------
        ndarray, shape (..., n)
            The entry `[..., j]` is the corrector for the axis j.

        Examples
        --------
        >>> result = driftcell.solve("input/cellular-2d.yaml", resolution=32)
        >>> result.corrector(np.zeros((5, 3, 2))).shape
        (5, 3, 2)
        """
        return self._at(t).evaluated("corrector", points)

    def corrector_gradient(self, points: ArrayLike, t: float | None = None) -> Reals:
        """The gradients of the correctors. They are NaN in solid.

        Parameters
        ----------
        points : array_like, shape (..., n)
            Where to evaluate them.
        t : float, optional
            The time, if the case has a period. By default the mean over the period is given.

        Returns
        -------
        ndarray, shape (..., n, n)
            The entry `[..., j, i]` is the derivative of the corrector j along the axis i.

        Examples
        --------
        >>> result = driftcell.solve("input/cellular-2d.yaml", resolution=32)
        >>> result.corrector_gradient([[1, 2]]).shape
        (1, 2, 2)
        """
        return self._at(t).evaluated("corrector_gradient", points)

    def source_solution(self, points: ArrayLike) -> Reals:
        """The solution u, of mean zero, for the `source` of the case. It is 0 in solid.

        Parameters
        ----------
        points : array_like, shape (..., n)
            Where to evaluate it.

        Returns
        -------
        ndarray, shape (...)

        Examples
        --------
        >>> result = driftcell.solve({"dimension": 1, "diffusion": 1, "source": ["2*pi*sin(2*pi*x)"]})
        >>> result.source_solution([[0]]).round(3)
        array([1.])
        """
        return self.fields.evaluated("source_solution", points)

    def grid(self, name: str, t: float | None = None) -> Reals:
        """A field at the vertices of a grid or an image, as an array that is indexed [z, y, x].

        An axis of N cells has N values, and the value k lies at k/N of the side. With fixed ends it has N + 1.
        A field that jumps at a vertex has the mean of its values in the pores around it. So a vertex on a wall has the
        value of the pores, and a plain mean of the array is not the mean over the cell. Inside solid a field is 0 or
        NaN, as it is at any other point.

        Parameters
        ----------
        name : str
            `density`, `current`, `corrector`, `corrector_gradient` or `source_solution`; or `points` for the
            coordinates of the vertices.
        t : float, optional
            The time, if the case has a period. By default the mean over the period is given.

        Returns
        -------
        ndarray
            The components of a vector follow the axes of space, in the order x, y, z.

        Examples
        --------
        >>> result = driftcell.solve("input/cellular-2d.yaml", resolution=[48, 32])
        >>> result.grid("density").shape, result.grid("current").shape
        ((32, 48), (32, 48, 2))
        """
        fields = self._at(t)
        if self.report["resolution"] is None:
            raise InputError(
                "the mesh comes from a file, so there is no grid. Evaluate a field at points of your own, as in "
                "result.density(points)."
            )
        # A fitted mesh has moved its vertices, and gradients are stored only as means over the period.
        is_stored = not self.report.get("fitted") and (t is None or name != "corrector_gradient")
        return on_grid(fields, name, is_stored)

    def plot(self, subject: str | None = None, *, through: Sequence[float] | None = None) -> Figure:
        """A Matplotlib figure of the fields and the effective diffusion, as `driftcell plot` draws them.

        Jupyter shows the figure. In a script, call its `savefig` or its `show`.

        Parameters
        ----------
        subject : str, optional
            `density`, `period`, `correctors`, `ellipse` or `source_solution`. By default all are drawn.
        through : sequence of float, optional
            In 3D and 4D, the point in which the three slices meet. By default it is the centre of the cell.

        Examples
        --------
        >>> result = driftcell.solve("input/cellular-2d.yaml", resolution=32)
        >>> result.plot("ellipse").savefig("ellipse.png")
        """
        from driftcell.results.pictures.sheets import run_figure

        return run_figure(self, subject, through)

    def save(self, folder: PathLike, *, overwrite: bool = False) -> Path:
        """Write the numbers and the fields into a folder, which `driftcell.load` and the commands read.

        Parameters
        ----------
        folder : str or Path
            It is made if it does not exist. An earlier result of the same case in it is replaced, unless that has a
            tighter tolerance.
        overwrite : bool
            Whether to replace a tighter result, a different case, or files that driftcell did not write.

        Returns
        -------
        Path
            The folder.

        Examples
        --------
        >>> folder = driftcell.solve("input/tilted-1d.yaml").save("out/tilted")
        >>> driftcell.load(folder).name
        'tilted-1d'
        """
        from driftcell.workflows.api import save  # it takes the folder as a run would

        return save(self, user_path(folder, "folder"), overwrite)

    def export(self, file: PathLike, *, format: str | None = None, overwrite: bool = False) -> list[Path]:
        """Write the mesh and the fields for another program, as `driftcell export` does.

        Parameters
        ----------
        file : str or Path
            Its extension chooses the format: `.vtu` or `.xdmf` for ParaView, `.npz` for NumPy, or another of meshio's.
        format : str, optional
            The name that meshio gives the format, if the extension does not tell.
        overwrite : bool
            Whether to replace a second file of the format, such as the `.h5` beside an `.xdmf`, if it is not from an
            export of this case. `file` itself is replaced anyway. An input of the case never is.

        Returns
        -------
        list of Path
            The files that were written. Some formats have two.

        Warns
        -----
        UserWarning
            If the format cannot hold all the fields.

        Examples
        --------
        >>> [path.name for path in driftcell.solve("input/tilted-1d.yaml").export("tilted.vtu")]
        ['tilted.vtu']
        """
        from driftcell.results.export import export

        return export(self, user_path(file, "file"), format, overwrite)

    def table(self) -> Printout:
        return result_table(self.report)

    @property
    def has_fields(self) -> bool:
        """For the rest of the package."""
        return not isinstance(self._fields, str)

    @property
    def fields(self) -> Fields:
        """For the rest of the package. Raises InputError if there are none."""
        if isinstance(self._fields, str):
            raise InputError(f"this result has no fields: {self._fields}")
        return self._fields

    def _at(self, t: float | None) -> Fields:
        if t is None:
            return self.fields
        if "period" not in self.report:
            raise InputError("the case has no period in time, so its fields take no t. Leave it out.")
        if np.ndim(t) or np.asarray(t).dtype.kind not in "iuf" or not np.isfinite(t):
            raise InputError(f"t must be one finite number, not {quoted(t)}.")
        return self.fields.at(float(t))


def load(folder: PathLike) -> Result:
    """Open the result that a run left in a folder. This needs neither MPI nor PETSc.

    Parameters
    ----------
    folder : str or Path
        The `output` of a run, or the folder given to `Result.save`.

    Raises
    ------
    InputError
        If the folder holds no finished run. If only its fields are lost, the numbers still load.

    Examples
    --------
    >>> result = driftcell.solve("input/tilted-1d.yaml", output="out/tilted")
    >>> driftcell.load("out/tilted").error_estimate == result.error_estimate
    True
    """
    path = user_path(folder, "folder")
    report = read_report(path)
    return Result(
        report, omitted_fields(path) if report.get("no_fields") else _stored_fields(report, path / FIELDS_FILE), path
    )


def omitted_fields(folder: Path | None) -> str:
    """Why a run that was asked for no fields has none, and how to get them."""
    if folder is None:
        return "it was solved with fields=False. Solve it again without that."
    return (
        f"the run in {folder} was made with {spelt('--no-fields', 'fields=False')}. Run it again with "
        f"{spelt('--resume and without --no-fields', 'resume=True and fields=True')}, which restores its solves from "
        "the checkpoints."
    )


def _stored_fields(report: Report, path: Path) -> Fields | str:
    try:
        attributes, arrays = read_fields(path)
        if not _same_run(report, attributes):
            return f"{path} is from another run than the {RESULT_FILE} beside it."
        return _fields_of(report, attributes, arrays)
    except InputError as error:
        return str(error)
    except MemoryError:
        return f"there is not enough memory to open {path}."


def _fields_of(report: Report, attributes: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]) -> Fields:
    # Data are not read again: their files may have moved or changed since.
    is_complete = not (report["python_functions"] or report["case"].get("data"))
    if not is_complete:
        return Fields(attributes, arrays, None)
    case = {**report["case"], "form": report["form"]}  # which the mesh may have settled
    return Fields(attributes, arrays, stored_model(case, stored_unit_cell(attributes), report.get("period")))


def _same_run(report: Report, attributes: Mapping[str, Any]) -> bool:
    """Both files hold the answer and the residuals of the solves, whose last digits no other problem shares."""
    on_mesh = report.get("upper_bound", report["effective_diffusion"])
    same_answer = np.array_equal(attributes["effective_diffusion"], on_mesh) and np.array_equal(
        attributes["effective_drift"], report["effective_drift"]
    )
    return (
        attributes["method"] == report["method"]
        and attributes["vertices"] == report["vertices"]
        and list(attributes["sides"]) == report["cell"]
        and (same_answer or "tolerance" in report)  # which may be extrapolated
        and set(attributes["residuals"]) <= {solve["residual"] for solve in report["solves"]}
    )
