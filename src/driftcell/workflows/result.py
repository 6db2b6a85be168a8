"""The public face of a finished run. Only `save` starts MPI and PETSc."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from driftcell.base.arrays import Reals
from driftcell.base.errors import InputError
from driftcell.base.paths import PathLike, user_path
from driftcell.base.text import quoted
from driftcell.case.coefficients import constants_scope, parameter_values
from driftcell.case.paths import anchored
from driftcell.parallel.runtime import start_mpi
from driftcell.results.fields import Fields, on_grid
from driftcell.results.flow import StoredFlow
from driftcell.results.maps import Maps
from driftcell.results.run import Run

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result(Run):
    """The answer to a cell problem. `driftcell.solve`, `driftcell.macro` and `driftcell.load` return it.

    Every key of `result.json` is an attribute, with vectors and matrices as NumPy arrays. The most useful are listed
    below, and `dir` gives them all. `print` and Jupyter show a result as a table. Under MPI every rank has the same
    result, and any rank may call its methods alone.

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
    form : str
        The equation that was solved: `nondivergence` or `divergence`.
    basis : str
        The functions that the solution is made of: `p1` or `fourier`.
    warnings : list of str
        What you should know before you use the numbers.
    diagnostics : list of dict
        The warnings again, each with a `code` and a `text`.
    notes : list of dict
        What happened on the way and needs no action, each with a `code` and a `text`.
    folder : Path or None
        Where the run was written, or was loaded from.

    Examples
    --------
    >>> result = driftcell.solve({"dimension": 1, "diffusion": 1, "potential": "cos(2*pi*x)"})
    >>> result.effective_diffusion.round(4)
    array([[0.6239]])
    """

    effective_diffusion: Reals
    effective_drift: Reals
    error_estimate: float | None
    warnings: list[str]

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

    def density(self, points: ArrayLike, t: float | None = None, **variables: ArrayLike) -> Reals:
        """The invariant measure r, which has mean 1 over the cell and is 0 in solid.

        Parameters
        ----------
        points : array_like, shape (..., n)
            Where to evaluate it.
        t : float, optional
            The time, if the case has a period. By default the mean over the period is given.
        **variables : float or array_like
            The values of some of the case's variables, which broadcast against the points. The density is then also
            one in these variables: its integral, or its sum over the states, is the density without them.

        Returns
        -------
        ndarray, shape (...)

        Examples
        --------
        >>> result = driftcell.solve({"dimension": 1, "diffusion": 1, "potential": "cos(2*pi*x)"})
        >>> result.density([[0.0], [0.5]]).round(3)
        array([0.291, 2.147])
        """
        return self._at(t).with_variables(variables).evaluated("density", points)

    def current(self, points: ArrayLike, t: float | None = None, **variables: ArrayLike) -> Reals:
        """The probability current rb − div(rA), whose mean is the effective drift. It is 0 in solid.

        Parameters
        ----------
        points, t, **variables
            As for `density`.

        Returns
        -------
        ndarray, shape (..., n)

        Examples
        --------
        >>> result = driftcell.solve({"dimension": 2, "diffusion": 1, "drift": ["sin(2*pi*y)", 1]})
        >>> result.current([[0, 0.25]]).round(2)
        array([[1., 1.]])
        """
        return self._at(t).with_variables(variables).evaluated("current", points)

    def corrector(self, points: ArrayLike, t: float | None = None, **variables: ArrayLike) -> Reals:
        """The correctors χ, one for each axis. They are NaN in solid.

        Parameters
        ----------
        points, t, **variables
            As for `density`.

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
        return self._at(t).with_variables(variables).evaluated("corrector", points)

    def corrector_gradient(self, points: ArrayLike, t: float | None = None, **variables: ArrayLike) -> Reals:
        """The gradients of the correctors. They are NaN in solid.

        Parameters
        ----------
        points, t, **variables
            As for `density`.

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
        return self._at(t).with_variables(variables).evaluated("corrector_gradient", points)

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

    def concentration(self, points: ArrayLike, *, axis: int | str = 0) -> Reals:
        """The steady concentration under a unit mean gradient. It is NaN in solid.

        For pure diffusion it is the coordinate along `axis` plus the corrector, so it goes on rising beyond a periodic
        cell. A potential multiplies it by the density and the porosity. There is none under a drift.

        Parameters
        ----------
        points : array_like, shape (..., n)
            Where to evaluate it.
        axis : int or str
            The direction of the mean gradient: 0, 1, 2, or `x`, `y`, `z`.

        Returns
        -------
        ndarray, shape (...)

        Examples
        --------
        >>> result = driftcell.solve({"dimension": 1, "form": "divergence", "diffusion": "where(x < 0.5, 1, 3)"})
        >>> np.diff(result.concentration([[0], [0.5], [1]])).round(3)
        array([0.75, 0.25])
        """
        return Maps(self.fields, "concentration", axis).evaluated("concentration", points)

    def flux(self, points: ArrayLike, *, axis: int | str = 0) -> Reals:
        """The flux of `concentration`, by Fick's law. It runs against the gradient, and is 0 in solid.

        Its mean over the cell is minus a column of the effective conductivity, or of Ā where there is no solid.

        Parameters
        ----------
        points, axis
            As for `concentration`.

        Returns
        -------
        ndarray, shape (..., n)

        Examples
        --------
        >>> result = driftcell.solve({"dimension": 1, "form": "divergence", "diffusion": "where(x < 0.5, 1, 3)"})
        >>> result.flux([[0.2], [0.7]], axis="x").round(3)
        array([[-1.5],
               [-1.5]])
        """
        return Maps(self.fields, "flux", axis).evaluated("flux", points)

    def velocity(self, points: ArrayLike, *, axis: int | str | None = None) -> Reals:
        """The Stokes flow through the pores, for a case with `flow`. It is 0 in solid.

        Parameters
        ----------
        points : array_like, shape (..., n)
            Where to evaluate it.
        axis : int or str, optional
            The direction of a unit force on a fluid of viscosity 1: 0, 1, 2, or `x`, `y`, `z`. By default it is the
            flow with the case's mean velocity, or if there is none, that for the first open axis.

        Returns
        -------
        ndarray, shape (..., n)

        Examples
        --------
        >>> result = driftcell.solve({"dimension": 2, "diffusion": 1, "solid": "y > 0.8", "flow": "stokes"})
        >>> result.velocity([[0.3, 0.4]]).round(3)
        array([[0.08, 0.  ]])
        """
        return self._of_flow("velocity", points, axis)

    def pressure(self, points: ArrayLike, *, axis: int | str | None = None) -> Reals:
        """The pressure that drives `velocity`, for a viscosity of 1. It is NaN in solid.

        It goes on falling beyond a periodic cell. Separate clusters of pores each have an arbitrary constant.

        Parameters
        ----------
        points, axis
            As for `velocity`.

        Returns
        -------
        ndarray, shape (...)

        Examples
        --------
        >>> result = driftcell.solve({"dimension": 2, "diffusion": 1, "solid": "y > 0.8", "flow": "stokes"})
        >>> np.diff(result.pressure([[0, 0.4], [2, 0.4]])).round(3)
        array([-2.])
        """
        return self._of_flow("pressure", points, axis)

    def marginal(self, name: str, values: ArrayLike) -> Reals:
        """The distribution of one variable: its probability density, or the probabilities of discrete states.

        Parameters
        ----------
        name : str
            One of the case's `variables`.
        values : array_like
            Where to evaluate it.

        Returns
        -------
        ndarray
            It has the shape of `values`.

        Examples
        --------
        >>> result = driftcell.solve({"dimension": 1, "diffusion": 1, "variables": {"s": {"rates": [[0, 1], [3, 0]]}}})
        >>> result.marginal("s", [0, 1]).round(2)
        array([0.75, 0.25])
        """
        if self.fields.dependence is None:
            raise InputError("the case has no variables, so there is no marginal.")
        return self.fields.dependence.marginal(name, values)

    def grid(self, name: str, t: float | None = None, *, axis: int | str | None = None, **variables: float) -> Reals:
        """A field at the vertices of a grid or an image, as an array that is indexed [z, y, x].

        An axis of N cells has N values, and the value k lies at k/N of the side. With fixed ends it has N + 1.
        A field that jumps at a vertex has the mean of its values in the pores around it. So a vertex on a wall has the
        value of the pores, and a plain mean of the array is not the mean over the cell. Inside solid a field is 0 or
        NaN, as it is at any other point.

        Parameters
        ----------
        name : str
            `density`, `current`, `corrector`, `corrector_gradient`, `source_solution`, `concentration`, `flux`,
            `velocity` or `pressure`; or `points` for the coordinates of the vertices.
        t : float, optional
            The time, if the case has a period. By default the mean over the period is given.
        axis : int or str, optional
            For `concentration` and `flux`, the direction of the mean gradient. The default is x. For the flow, as for
            `velocity`.
        **variables : float
            As for `density`.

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
        fields = self._at(t).with_variables(variables)
        if self.report["resolution"] is None:
            raise InputError(
                "the mesh comes from a file, so there is no grid. Evaluate a field at points of your own, as in "
                "result.density(points)."
            )
        # A fitted mesh has moved its vertices, and gradients are stored only as means over the period.
        is_stored = not self.report.get("fitted") and (t is None or name != "corrector_gradient")
        if fields.dependence and (variables or t is not None):
            is_stored = False
        if name in ("concentration", "flux"):
            return Maps(fields, name, 0 if axis is None else axis).on_grid(name, is_stored)
        if name in ("velocity", "pressure"):
            flow = StoredFlow(fields)
            return flow.on_grid(name, flow.force(axis))
        if axis is not None:
            raise InputError("only the concentration, the flux and the flow take an axis. Leave it out.")
        return on_grid(fields, name, is_stored)

    def plot(self, subject: str | None = None, *, through: Sequence[float] | None = None) -> Figure:
        """A Matplotlib figure of the fields and the effective diffusion, as `driftcell plot` draws them.

        Jupyter shows the figure. In a script, call its `savefig` or its `show`.

        Parameters
        ----------
        subject : str, optional
            `density`, `flow`, `variables`, `period`, `correctors`, `ellipse`, `source_solution`, `times` or `rates`.
            By default all are drawn.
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
            tighter tolerance, or is more accurate than this one that missed its own.
        overwrite : bool
            Whether to replace a tighter or macroscopic result, a different case, or files that driftcell did not write.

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
        from driftcell.workflows.call import running

        path = user_path(folder, "folder")
        with running(start_mpi().COMM_SELF):
            from driftcell.workflows.save import save_run

            save_run(self, path, overwrite)
        return path

    def export(self, file: PathLike, *, format: str | None = None, overwrite: bool = False) -> list[Path]:
        """Write the mesh and the fields for another program, as `driftcell export` does.

        Parameters
        ----------
        file : str or Path
            Its extension chooses the format: `.vtu` or `.xdmf` for ParaView, `.npz` for NumPy, `.vti` or `.tif` for
            an image, or another.
        format : str, optional
            The name of the format, if the extension does not tell.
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

    def _of_flow(self, name: str, points: ArrayLike, axis: int | str | None) -> Reals:
        flow, given = StoredFlow(self.fields), self.fields.checked(points)
        values = flow.values(name, given.reshape(-1, given.shape[-1]), flow.force(axis))
        return values.reshape(*given.shape[:-1], *values.shape[1:])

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
    return Result.read(user_path(folder, "folder"))
