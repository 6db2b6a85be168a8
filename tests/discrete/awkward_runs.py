"""Runs that are awkward to divide among ranks: odd sizes, other dimensions, ranks with nothing or with only solid."""

from contextlib import suppress

import numpy as np
import pytest

import driftcell
from accuracy.smooth_media import general, waves
from discrete.on_ranks import Run
from discrete.rocked import ROCKED, channel
from mesh import face_families
from mesh.voxel_cases import blobs, drawn, image_case, noise, random_case
from readers import making
from support import INPUT

TIGHT = {"petsc": "-ksp_rtol 1e-11"}
FIXED = {"ends": "fixed"}


def _example(name, resolution, petsc="", **keys):
    case = driftcell.Case.from_file(INPUT / f"{name}.yaml").to_mapping() | keys
    return Run(case | {"petsc": f"{TIGHT['petsc']} {petsc}"}, {"resolution": resolution})


def grids(folder):
    line = {"dimension": 1, "form": "nondivergence", "diffusion": "2 + sin(2*pi*x)", "drift": [1]}
    return [
        Run(line | TIGHT, {"resolution": 3}),
        _example("tilted-1d", 101),
        *(_example("paper-a", resolution) for resolution in (3, (47, 29))),
        *(_example("paper-b", resolution) for resolution in (4, 23)),
        _example("barrier-2d", 37),
        _example("cellular-2d", 43),
        _example("cellular-2d", 96, parameters={"D": 0.004}),  # multigrid has few levels
        *(_example("smooth-3d", resolution) for resolution in ((4, 3, 4), 13)),
        _example("jumps-3d", 7),
        _example("smooth-4d", (3, 4, 5, 3)),
        _example("smooth-4d", 3, method="cordes"),
        *(_example(name, 19, "-pc_type lu") for name in ("paper-a", "paper-b")),
        *(_example(name, 25, "-pc_type gamg") for name in ("paper-a", "paper-b")),
    ]


def few_waves(shape):
    """A medium for which LSQR takes a sparse matrix in the Fourier basis."""
    n, rng = len(shape), np.random.default_rng(shape)
    diffusion, drift = f"2 + {waves(rng, n, 2)}", [f"1 + 2*{waves(rng, n, 1)}" for _ in shape]
    return {"dimension": n, "form": "divergence", "diffusion": diffusion, "drift": drift}


def fourier_grids(folder):
    shear = {"dimension": 3, "form": "divergence", "diffusion": 1, "drift": ["sin(2*pi*y)", 0, 1]}
    refined = {"basis": "fourier", "estimate": True}
    runs = [
        Run(general(1, 1), refined | {"tolerance": 1e-9}),
        Run(general(2, 2, highest=1), refined | {"tolerance": 1e-4}, resumes=True),
        Run(shear, refined | {"tolerance": 1e-9}),
    ]
    for shape in [5, 3], [9, 4, 6], [4, 5, 3, 3]:
        case = general(0, len(shape), highest=1)
        case["drift"] = [f"0.1*({component})" for component in case["drift"]]
        runs.append(Run(case, {"basis": "fourier", "resolution": shape}))
    for shape in [4, 7], [7, 8, 4]:
        runs.append(
            Run(few_waves(shape) | {"petsc": "-ksp_type lsqr"}, {"basis": "fourier", "resolution": shape}, 1e-10)
        )
    return runs


def periods(folder):
    cube = {"dimension": 3, "cell": "2*pi", "period": 2, "form": "divergence", "diffusion": 0.7}
    cube |= {"drift": ["sin(z + sin(pi*t))", "sin(x)", "cos(pi*t)"], "potential": "cos(y - pi*t)/2"}
    cases = [
        ROCKED | {"drift": "sin(x)*(t < 1) + cos(2*x)", "mesh": {"resolution": 300, "steps": 9}},
        ROCKED | {"mesh": {"resolution": 4, "steps": 3}, "diffusion": 3},
        ROCKED | {"mesh": {"resolution": 3, "steps": 8}, "basis": "fourier", "diffusion": 3},
        cube | {"mesh": {"resolution": 8, "steps": 5}},
        cube | {"mesh": {"resolution": [6, 8, 7], "steps": 9}, "basis": "fourier"},
        *(case | {"mesh": case["mesh"] | {"steps": 6}} for case in (channel(k, folder) for k in ("image", "file"))),
    ]
    return [Run(case, {}, 1e-6) for case in cases]


def mesh_files(folder):
    def written(name, *mesh, **options):
        return making.write(folder / name, *mesh, **options)

    crack = making.cracked(*making.grid(4, 4), 0.5, lambda y: y % 1 < 0.4)
    cases = [
        making.case(written("thin.vtu", *making.grid(2, 1, 1), label=making.left_and_right), making.TWO, 2),
        making.case(written("crack.vtu", *crack), None, 1, making.CRACK),
        making.case(written("square.vtu", *making.grid(1, 1)), None, 2, diffusion="2 + sin(2*pi*x)"),
    ]
    with suppress(pytest.skip.Exception):  # without Gmsh
        ball = making.gmsh_ball(folder / "ball.msh", 3, size=0.3)
        drifting = {1: {"diffusion": 1, "drift": [0.5, 0, 0]}, 2: {"diffusion": [2, 3, 2]}}
        cases += [
            making.case(ball, {1: {"diffusion": 1}, 2: "solid"}, 1, potential="cos(2*pi*x)"),
            making.case(ball, drifting, form="nondivergence"),
            making.case(making.gmsh_ball(folder / "curved.msh", 2, ElementOrder=2), making.TWO, 2),
        ]
    return [Run(case | TIGHT, {}, 1e-10) for case in cases]


def images(folder):
    mixed = {0: "solid", 1: {"diffusion": 1}, 2: {"diffusion": [3, 500, 20]}}
    flowing = {0: "solid", 1: {"diffusion": 1, "drift": [0.2, 0]}}
    one_sided = noise((12, 5), 1, 0.2) * (np.arange(12) < 3)[:, None]  # some ranks have only solid
    cases = [
        image_case(folder, noise((6, 7, 6), 0, 0.45, fluids=2), mixed, {"spacing": [1, 2, 1]}),
        image_case(folder, noise((1, 9, 8), 1, 0.3), mesh={"mirror": [True, False, False]}),
        image_case(folder, one_sided),
        image_case(folder, [[1], [0]]),  # fewer voxels than ranks
        image_case(folder, drawn("..#### #..#.# ##..## ###..# #.##.. .####."), mesh={"refine": 1}),
        image_case(folder, noise((7, 7), 4, 0.35), flowing, {"refine": 1}),
    ]
    # The currents of a very inexact solve must still balance across ranks, or this lower bound would not be exact.
    row, layers = noise(60, 0, 0, fluids=2), {0: "solid", 1: {"diffusion": 1}, 2: {"diffusion": 9}}
    loose = image_case(folder, [row, 0 * row], layers, petsc={"ksp_rtol": 0.3, "pc_type": "jacobi"})
    return [*(Run(case, {}, 1e-7) for case in cases), Run(loose, {"fields": False}, 1e-9)]


def scans(folder):
    """For the graph's solver. The last is so large that not all digits are computed."""
    options = {"fields": False, "estimate": True}
    cases = [random_case(folder, seed) for seed in range(20, 32)]
    cases += [image_case(folder, blobs((170, 160), 0.7), mesh={"ends": ends}) for ends in ("periodic", "fixed")]
    large = Run(image_case(folder, blobs((60, 58, 62), 0.4)), options, 1e-4)
    return [*(Run(case, options, 1e-6) for case in cases), large]


def fixed_ends(folder):
    one_sided = noise((12, 5), 1, 0.1) * (np.arange(12) < 3)[:, None]
    holes = making.mesh_of(folder / "holes.vtu", noise((4, 3, 5), 5, 0.3, fluids=2))
    cases = [
        image_case(folder, noise((6, 7, 6), 0, 0.55), mesh=FIXED),
        image_case(folder, noise((1, 9, 8), 1, 0.3), mesh={**FIXED, "mirror": [True, False, False]}),
        image_case(folder, one_sided, mesh={**FIXED, "refine": 1, "crop": [[1, 5], [0, 11]]}),
        making.case(holes, making.TWO, 1, FIXED),
    ]
    unstoppable = [
        image_case(folder, [1], mesh=FIXED),  # a rank has only the extra layer, and one has nothing
        image_case(folder, drawn("..## #..# ##.. ####")),  # only the seam blocks it
    ]
    return [*(Run(case, {}, resumes=True) for case in cases), *(Run(case, {}) for case in unstoppable)]


def chosen_ends(folder):
    """A crop and a period, as labels and as data."""
    cases = []
    for periodic in False, True:
        image = face_families.blobs((14, 16, 18), np.random.default_rng(1), periodic).clip(0, 1)
        np.save(path := folder / f"D-{periodic}.npy", 1 + 4 * image + np.random.default_rng(0).random(image.shape))
        cases.append(image_case(folder, image, mesh={"ends": "auto"}))
        cases.append(image_case(folder, 0 * image, {0: {"diffusion": "D"}}, {"ends": "auto"}, data={"D": str(path)}))
    return [Run(case, {"fields": False}, 1e-6) for case in cases]


def faulty(folder):
    """A label without a material, which only one rank reads."""
    mesh = making.write(folder / "two.vtu", *making.grid(2, 2), label=making.left_and_right)
    return [Run(image_case(folder, [[1, 1], [1, 2]]), {}), Run(making.case(mesh, {1: {"diffusion": 1}}), {})]


GROUPS = (grids, fourier_grids, periods, mesh_files, images, scans, fixed_ends, chosen_ends)
