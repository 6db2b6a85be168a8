"""The rows of the benchmark `wide`. Each makes a random job of its kind, with `work` times the least unknowns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.random import Generator as Random

Case = dict[str, Any]


@dataclass
class Job:
    case: Case
    verb: str = "solve"  # a function of driftcell, a method of a result, or "points"
    options: dict[str, Any] = field(default_factory=dict)
    unknowns: int = 0  # unless they are the vertices of the result


JOBS: dict[str, Callable[[Random, int, Path], Job]] = {}


def row(make: Callable[[Random, int, Path], Job]) -> Callable[[Random, int, Path], Job]:
    JOBS[make.__name__.replace("_", "-")] = make
    return make


def _side(least: int, work: int, dimension: int) -> int:
    return 2 * round(least * work ** (1 / dimension) / 2)


def _waves(random: Random, dimension: int, time: str = "") -> str:
    """Between −1 and 1, and no sum of terms in one axis each."""
    terms = []
    for _ in range(3):
        phase = " + ".join(f"{random.choice([-1, 1, 2])}*y{axis + 1}" for axis in range(dimension))
        terms.append(f"sin(2*pi*({phase}{time}) + {random.uniform(0, 6):.3f})")
    return f"({' + '.join(terms)})/3"


def _smooth(random: Random, dimension: int, side: int) -> Case:
    return {
        "dimension": dimension,
        "form": "divergence",
        "diffusion": f"exp({_waves(random, dimension)})",
        "drift": [f"{random.uniform(-2, 2):.3f} + 6*{_waves(random, dimension)}" for _ in range(dimension)],
        "mesh": {"resolution": side},
    }


def _field(random: Random, side: int, dimension: int, grain: float) -> np.ndarray:
    """A periodic Gaussian field of variance 1, whose features span about `grain` samples."""
    squares = sum(k**2 for k in np.meshgrid(*[np.fft.fftfreq(side)] * dimension, sparse=True))
    values = np.fft.ifftn(np.fft.fftn(random.normal(size=(side,) * dimension)) * np.exp(-squares * grain**2)).real
    return values / values.std()


def _scan(random: Random, side: int, folder: Path, pore: Case | None = None, grain: Case | str = "solid") -> Case:
    np.save(folder / "scan.npy", (_field(random, side, 3, 12) > 0).astype(np.uint8))
    materials = {0: pore or {"diffusion": 1}, 1: grain}
    return {"form": "divergence", "mesh": {"image": "scan.npy"}, "materials": materials}


def _data(random: Random, dimension: int, side: int, folder: Path) -> Case:
    np.save(folder / "energy.npy", _field(random, side, dimension, side / 2))
    keys = {"data": {"F": {"file": "energy.npy", "at": "centres"}}, "potential": "F/2", "mesh": {"resolution": side}}
    return {"dimension": dimension, "form": "divergence", "diffusion": 1, **keys}


@row
def p1_2d(random: Random, work: int, folder: Path) -> Job:
    return Job(_smooth(random, 2, _side(200, work, 2)))


@row
def p1_3d(random: Random, work: int, folder: Path) -> Job:
    return Job(_smooth(random, 3, _side(32, work, 3)))


@row
def p1_4d(random: Random, work: int, folder: Path) -> Job:
    return Job(_smooth(random, 4, _side(10, work, 4)))


@row
def fourier_3d(random: Random, work: int, folder: Path) -> Job:
    return Job(_smooth(random, 3, _side(30, work, 3)), options={"basis": "fourier"})


@row
def cordes(random: Random, work: int, folder: Path) -> Job:
    diffusion = [f"where({_waves(random, 2)} > 0, 2, 1)", 1.5]
    return Job(
        {"dimension": 2, "form": "nondivergence", "diffusion": diffusion, "mesh": {"resolution": _side(128, work, 2)}}
    )


@row
def deep_wells(random: Random, work: int, folder: Path) -> Job:
    return Job(_smooth(random, 2, _side(128, work, 2)) | {"potential": f"12*{_waves(random, 2)}"})


@row
def oblique_cell(random: Random, work: int, folder: Path) -> Job:
    case = _smooth(random, 2, _side(200, work, 2))
    return Job(case | {"cell": [[1, 0], [1, 1]]})  # the lattice of the square, so that the waves repeat


@row
def period(random: Random, work: int, folder: Path) -> Job:
    side, drift = _side(32, work, 3), [f"10*{_waves(random, 2, ' + t')}" for _ in range(2)]
    case = _smooth(random, 2, side) | {"period": 1, "drift": drift, "mesh": {"resolution": side, "steps": side}}
    return Job(case, unknowns=side**3)


@row
def fitted_solid(random: Random, work: int, folder: Path) -> Job:
    x, y, z = random.uniform(0.45, 0.55, 3)
    solid = f"(x - {x:.3f})^2 + 2*(y - {y:.3f})^2 + (z - {z:.3f})^2 < 0.15"
    mesh = {"resolution": _side(20, work, 3), "fit": True}
    return Job({"dimension": 3, "form": "divergence", "diffusion": 1, "solid": solid, "mesh": mesh})


@row
def data_2d(random: Random, work: int, folder: Path) -> Job:
    return Job(_data(random, 2, _side(160, work, 2), folder))


@row
def data_4d(random: Random, work: int, folder: Path) -> Job:
    return Job(_data(random, 4, _side(8, work, 4), folder))


@row
def mesh_file(random: Random, work: int, folder: Path) -> Job:
    import meshio
    from scipy.spatial import Delaunay

    side = _side(150, work, 2)
    points = np.indices((side + 1,) * 2).reshape(2, -1).T / side
    inner = ((points > 0) & (points < 1)).all(axis=1)
    points[inner] += random.uniform(-0.3, 0.3, (inner.sum(), 2)) / side
    meshio.write_points_cells(
        folder / "mesh.vtu", np.pad(points, [(0, 0), (0, 1)]), [("triangle", Delaunay(points).simplices)]
    )
    return Job(_smooth(random, 2, side) | {"mesh": {"file": "mesh.vtu", "refine": 1}})


@row
def scan_pores(random: Random, work: int, folder: Path) -> Job:
    side = _side(64, work, 3)
    return Job(_scan(random, side, folder), unknowns=side**3)


@row
def scan_phases(random: Random, work: int, folder: Path) -> Job:
    side = _side(64, work, 3)
    return Job(_scan(random, side, folder, grain={"diffusion": 0.1}), unknowns=side**3)


@row
def scan_with_drift(random: Random, work: int, folder: Path) -> Job:
    side = _side(32, work, 3)
    return Job(_scan(random, side, folder, pore={"diffusion": 1, "drift": [0.1, 0, 0]}), unknowns=side**3)


@row
def permeability(random: Random, work: int, folder: Path) -> Job:
    side = _side(40, work, 3)
    return Job(_scan(random, side, folder) | {"flow": "stokes"}, unknowns=side**3)


@row
def dispersion(random: Random, work: int, folder: Path) -> Job:
    side = _side(32, work, 3)
    return Job(_scan(random, side, folder) | {"flow": {"velocity": [1, 0, 0]}}, unknowns=side**3)


@row
def velocity(random: Random, work: int, folder: Path) -> Job:
    """The unknowns grow about as the friction falls. They are counted as the work."""
    friction = 0.3 / work
    variables = {"v": {"range": "real", "drift": f"6*{_waves(random, 1)} - {friction}*v", "diffusion": friction}}
    return Job({"dimension": 1, "drift": ["v"], "variables": variables}, unknowns=work)


@row
def states(random: Random, work: int, folder: Path) -> Job:
    variables = {"s": {"rates": [[0, f"3 + 2*{_waves(random, 2)}"], [2, 0]]}}
    return Job(_smooth(random, 2, _side(100, work, 2)) | {"diffusion": "1 + s", "variables": variables})


def _computing(random: Random, work: int, **compute: Any) -> Job:
    case = _smooth(random, 2, _side(64, work, 2))
    return Job(
        case | {"parameters": {"F": 1}, "drift": [f"F + {case['drift'][0]}", case["drift"][1]], "compute": compute}
    )


@row
def observables(random: Random, work: int, folder: Path) -> Job:
    return _computing(random, work, observables={"f": _waves(random, 2)}, entropy_production=True)


@row
def relaxation(random: Random, work: int, folder: Path) -> Job:
    return _computing(random, work, relaxation=3)


@row
def times(random: Random, work: int, folder: Path) -> Job:
    return _computing(random, work, times="1e-4:10:20:log")


@row
def front(random: Random, work: int, folder: Path) -> Job:
    return _computing(random, work, front={"growth": 1, "direction": [1, 0]})


@row
def derivatives(random: Random, work: int, folder: Path) -> Job:
    return _computing(random, work, derivatives=["F"])


@row
def sweep(random: Random, work: int, folder: Path) -> Job:
    case = {"dimension": 2, "parameters": {"F": 0}, "diffusion": 1, "drift": [f"F + 6*{_waves(random, 2)}", 1]}
    return Job(case, "sweep", {"vary": {"F": f"0:5:{10 * work}"}, "fields": False}, 10 * work)


@row
def study(random: Random, work: int, folder: Path) -> Job:
    side = 4 * _side(50, work, 2)
    return Job(_smooth(random, 2, side), "study", {"resolutions": f"{side // 4},{side // 2},{side}"}, side**2)


@row
def macro(random: Random, work: int, folder: Path) -> Job:
    side = _side(200, work, 2)
    problem = {"box": [1, 1], "load": 1, "boundary": 0, "resolution": side, "epsilon": [1 / 8]}
    case = {"dimension": 2, "form": "divergence", "diffusion": f"exp({_waves(random, 2)})", "macro": problem}
    return Job(case, "macro", unknowns=side**2)


@row
def check(random: Random, work: int, folder: Path) -> Job:
    side = _side(32, work, 3)
    return Job(_smooth(random, 3, side), "check", unknowns=side**3)


@row
def load(random: Random, work: int, folder: Path) -> Job:
    return Job(_smooth(random, 3, _side(32, work, 3)), "load")


@row
def points(random: Random, work: int, folder: Path) -> Job:
    return Job(_smooth(random, 3, 32), "points", {"count": 30_000 * work}, 30_000 * work)


@row
def fourier_points(random: Random, work: int, folder: Path) -> Job:
    return Job(_smooth(random, 3, 24) | {"basis": "fourier"}, "points", {"count": 30_000 * work}, 30_000 * work)


@row
def plot_2d(random: Random, work: int, folder: Path) -> Job:
    return Job(_smooth(random, 2, _side(200, work, 2)), "plot")


@row
def plot_3d(random: Random, work: int, folder: Path) -> Job:
    return Job(_smooth(random, 3, _side(32, work, 3)), "plot")


@row
def plot_scan(random: Random, work: int, folder: Path) -> Job:
    side = _side(64, work, 3)
    return Job(_scan(random, side, folder), "plot", unknowns=side**3)


@row
def export(random: Random, work: int, folder: Path) -> Job:
    return Job(_smooth(random, 3, _side(32, work, 3)), "export")
