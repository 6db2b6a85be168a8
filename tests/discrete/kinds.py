"""Every discretisation, and how to pose a plane medium in it. Only the public interface is used."""

from collections.abc import Callable
from dataclasses import dataclass, field
from tempfile import mkdtemp

import numpy as np
import pytest

import driftcell
from readers import making

# A jump that changes no digit, but that a fitted mesh follows.
_FAINT_DISC = "(1 + 1e-11*(cos(p - 0.3) + cos(q - 0.7) > 0.6))"


@dataclass(frozen=True)
class Medium:
    """Coefficients in divergence form. Formulas use the phases p and q, which run through 2π along x and y.

    The last four fields describe the same medium in another way: in other units, shifted, or with x and y exchanged.
    """

    diffusion: list  # a matrix
    drift: tuple = (0, 0)
    potential: str | float = 0
    inside: str = ""  # a test that NumPy can evaluate too, with edges at multiples of π/2
    inclusion: list | None = None  # the diffusion where that test holds
    sides: tuple = (1, 2)
    keys: dict = field(default_factory=dict)  # further keys of the case
    length: float = 1
    time: float = 1
    shift: tuple = (0, 0)  # in periods
    swapped: bool = False

    @property
    def axes(self):
        return (1, 0) if self.swapped else (0, 1)

    @property
    def cell(self):
        return [self.length * self.sides[k] for k in self.axes]

    def phases(self):
        """The formulas of p and q."""
        coordinates = "yx" if self.swapped else "xy"
        spans = zip("pq", coordinates, self.sides, self.shift, strict=True)
        return {name: f"2*pi*({x}/{self.length * side} + {shift})" for name, x, side, shift in spans}

    def coefficients(self, diffusion, factor=1):
        """The keys for that diffusion and the drift, in the medium's units and axes, and times a factor."""
        speed = self.length / self.time
        rows = [[f"{speed * self.length}*{factor}*({diffusion[i][j]})" for j in self.axes] for i in self.axes]
        return {"diffusion": rows, "drift": [f"{speed}*{factor}*({self.drift[i]})" for i in self.axes]}


def _common_keys(medium):
    return {"form": "divergence", "parameters": medium.phases(), "potential": medium.potential}


def _on_grid(medium, folder, cells, factor=1):
    diffusion = medium.diffusion
    if medium.inside:
        rows = zip(medium.inclusion, medium.diffusion, strict=True)
        diffusion = [[f"where({medium.inside}, {a}, {b})" for a, b in zip(*row, strict=True)] for row in rows]
    keys = {"dimension": 2, "cell": medium.cell, "mesh": {"resolution": cells}}
    return _common_keys(medium) | keys | medium.coefficients(diffusion, factor)


def _fitted(medium, folder, cells):
    return _on_grid(medium, folder, cells, _FAINT_DISC) | {"mesh": {"resolution": cells, "fit": True}}


def _pulsing(medium, folder, cells):
    """A clock that runs unevenly, but right on average, changes neither the measure nor the effective values."""
    case = _on_grid(medium, folder, cells, f"(1 + sin(2*pi*t/{medium.time})/2)")
    return case | {"period": medium.time, "mesh": {"resolution": cells, "steps": 8}}


def _from_file(medium, folder, cells):
    nodes, boxes = making.grid(cells // 4, cells // 4)
    path = making.write(f"{mkdtemp(dir=folder)}/cell.vtu", nodes * medium.cell, boxes)
    return _on_grid(medium, folder, cells) | {"mesh": {"file": path, "refine": 2}}


def _from_image(medium, folder, cells):
    spacing = np.divide(medium.cell, cells // 4)
    labels, materials = np.zeros((cells // 4, cells // 4), int), {"0": medium.coefficients(medium.diffusion)}
    if medium.inside:
        y, x = np.indices(labels.shape) + 0.5
        names = vars(np) | {"x": x * spacing[0], "y": y * spacing[1], "min": np.minimum, "max": np.maximum}
        names |= {name: eval(formula, names) for name, formula in medium.phases().items()}
        labels[eval(medium.inside, names)] = 1
        materials["1"] = medium.coefficients(medium.inclusion)
    np.save(path := f"{mkdtemp(dir=folder)}/labels.npy", labels)
    mesh = {"image": path, "spacing": spacing.tolist(), "refine": 2, "ends": "periodic"}
    return _common_keys(medium) | {"mesh": mesh, "materials": materials}


def _is_smooth(medium):
    return not medium.inside


def _is_a_network(medium):
    """Whether it is pure diffusion, with constant diagonal matrices."""
    matrices = np.array([medium.diffusion, medium.inclusion or medium.diffusion])
    is_diagonal = matrices.dtype.kind in "if" and not matrices[:, 0, 1].any()
    return is_diagonal and not any(medium.drift) and not medium.potential


@dataclass(frozen=True)
class Kind:
    name: str
    keys: Callable  # of a medium, a folder for files, and the cells along a side
    method: str = "regular"
    basis: str = "p1"
    petsc: dict = field(default_factory=dict)
    takes: Callable = lambda medium: True
    disturbance: float = 0.0  # the relative change that posing it makes to the medium

    def pose(self, medium, folder, cells=16):
        """A case that JSON can hold, and the options of `driftcell.solve`. `cells` is a multiple of 16."""
        case = self.keys(medium, folder, cells) | {"petsc": {"ksp_rtol": 1e-11, **self.petsc}} | medium.keys
        return case, {"method": self.method, "basis": self.basis}

    def solve(self, medium, folder, cells=16, **options):
        case, own = self.pose(medium, folder, cells)
        return driftcell.solve(case, **own | options)


KINDS = [
    Kind("stencils", _on_grid),
    Kind("assembled", _on_grid, petsc={"mat_type": "aij"}),
    Kind("fitted", _fitted, disturbance=1e-11),
    Kind("mesh file", _from_file),
    Kind("steps", _pulsing),
    Kind("cordes", _on_grid, method="cordes", takes=_is_smooth),
    Kind("fourier", _on_grid, basis="fourier", takes=_is_smooth),
    Kind("fourier in time", _pulsing, basis="fourier", takes=_is_smooth),
    Kind("image graph", _from_image, takes=_is_a_network),
    Kind("image assembled", _from_image, petsc={"mat_type": "aij"}),
]


def pairs(media):
    """Parameters for pytest: each kind with the name of each medium that it takes. `media` is a mapping."""
    taken = [(kind, name) for kind in KINDS for name, medium in media.items() if kind.takes(medium)]
    return [pytest.param(kind, name, id=f"{kind.name}-{name}") for kind, name in taken]
