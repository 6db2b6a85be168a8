"""Benchmarks on the scan that --image names. All runs are whole processes on two ranks, mostly without fields."""

from __future__ import annotations

import argparse
import json
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from figures import agree, describe, figure, last_line
from peers.image_common import CASES
from timing import PEER_PYTHON, PEERS, ROOT, Timing, driftcell, foreseen_memory, in_turn, timed

FANS_FOLDER = Path(os.environ.get("FANS_PREFIX", ROOT / ".venv-fans"))


@contextmanager
def scan_case(options: argparse.Namespace, kind: str, side: int, **mesh: object) -> Iterator[Path]:
    """A case file for the first side³ voxels, with the materials that the peers give to `kind`."""
    materials = {str(grey): {"diffusion": value} if value else "solid" for grey, value in CASES[kind].items()}
    if kind == "pores":  # any scan will do
        import tifffile

        greys = np.unique(tifffile.imread(options.image, key=range(side))[:, :side, :side])
        materials = {str(grey): "solid" for grey in greys} | {"0": materials["0"]}
    mesh = {"image": str(options.image.resolve()), "crop": [[0, side]] * 3, "ends": "periodic", "spacing": 1, **mesh}
    with tempfile.TemporaryDirectory() as scratch:
        case = Path(scratch, f"{kind}.json")
        case.write_text(json.dumps({"form": "divergence", "mesh": mesh, "materials": materials}))
        yield case


def upper_bound(case: Path) -> Timing:
    return driftcell(case, "--no-fields", "--no-estimate")


def both_bounds(case: Path) -> Timing:
    return driftcell(case, "--no-fields")


def forecast(label: str, case: Path, timing: Timing) -> None:
    figure(f"forecast over peak memory, {label}", foreseen_memory(case, "--no-fields") / timing.memory)


def fft(options: argparse.Namespace) -> None:
    """Pores and phases at 256³ against CG with an FFT preconditioner."""
    side = 256 // options.shrink
    # The script has one unknown a vertex, so pores conduct through corners. On phases it solves our own system.
    for kind, tolerance in (("pores", 0.1), ("phases", 1e-4)):
        peer = partial(timed, [sys.executable, PEERS / "image_fft.py", options.image, side, kind])
        with scan_case(options, kind, side) as case:
            theirs, ours = in_turn(options.repeats, peer, partial(upper_bound, case))
        _compare(f"{kind} at {side}³", "the FFT script", theirs, ours, tolerance)
        figure(f"peak bytes a voxel, {kind}", ours.memory / side**3)
        figure(f"the script's bytes a voxel, {kind}", theirs.memory / side**3)


def fans(options: argparse.Namespace) -> None:
    """Pores and phases at 128³ against FANS."""
    if not (FANS_FOLDER / "bin" / "FANS").is_file():
        print(f"  skipped: FANS is not in {FANS_FOLDER}; benchmarks/run installs it there if it finds micromamba")
        return
    side = 128 // options.shrink
    for kind, tolerance in (("pores", 0.1), ("phases", 0.05)):  # its elements are trilinear
        with scan_case(options, kind, side) as case:
            peer = partial(_fans, options.image, side, kind)
            theirs, ours = in_turn(options.repeats, peer, partial(upper_bound, case))
        _compare(f"{kind} at {side}³", "FANS", theirs, ours, tolerance)


def _fans(image: Path, side: int, kind: str) -> Timing:
    """Its own mpirun, without the script that converts the image for it."""
    timing = timed([FANS_FOLDER / "bin" / "python", PEERS / "image_fans.py", image, side, kind])
    found = last_line(timing)
    return replace(timing, seconds=found["seconds"], peaks=[round(found["peak_mb"] * 2**20)])


def _compare(work: str, peer: str, theirs: Timing, ours: Timing, tolerance: float) -> None:
    describe(f"{peer}, {work}", theirs)
    describe(f"driftcell, {work}", ours)
    if not last_line(theirs)["converged"]:
        raise SystemExit(f"{peer} did not converge")
    agree(ours.result["porosity"] * np.array(ours.result["upper_bound"]), last_line(theirs)["conductivity"], tolerance)
    figure(f"times faster, {work}", theirs.seconds / ours.seconds)


def taufactor(options: argparse.Namespace) -> None:
    """Pores at 128³ against TauFactor."""
    side = 128 // options.shrink
    peer = partial(timed, [PEER_PYTHON, PEERS / "image_taufactor.py", options.image, side])
    with scan_case(options, "pores", side) as case:
        theirs, ours = in_turn(options.repeats, peer, partial(upper_bound, case))
    describe("TauFactor, whole process", theirs)
    describe("driftcell", ours)
    # TauFactor fixes two faces, which spares it the mismatch at the seam, and it bounds from below.
    agree(np.diag(ours.result["effective_conductivity"]), last_line(theirs)["conductivity"], 0.2 * options.shrink)
    figure("TauFactor's own seconds", last_line(theirs)["seconds"])
    figure("times faster than those", last_line(theirs)["seconds"] / ours.seconds)


def bounds(options: argparse.Namespace) -> None:
    """Both bounds against the upper one alone, for pores and phases at 256³."""
    side = 256 // options.shrink
    for kind in CASES:
        with scan_case(options, kind, side) as case:
            one, both = in_turn(options.repeats, partial(upper_bound, case), partial(both_bounds, case))
            describe(f"{kind} at {side}³, --no-estimate", one)
            describe(f"{kind} at {side}³, both bounds", both)
            if "lower_bound" in one.result:
                print("  so small an image gets both bounds even with --no-estimate")
            agree(both.result["upper_bound"], one.result["upper_bound"], 1e-5)
            figure(f"times the time, {kind}", both.seconds / one.seconds)
            forecast(f"{kind}, both bounds", case, both)
            forecast(f"{kind}, --no-estimate", case, one)


def fields(options: argparse.Namespace) -> None:
    """Pores at 256³ with their fields against without, on one rank."""
    side = 256 // options.shrink
    with scan_case(options, "pores", side) as case:
        runs = partial(driftcell, case, "--no-fields", ranks=1), partial(driftcell, case, ranks=1)
        without, with_them = in_turn(options.repeats, *runs)
    describe("--no-fields", without)
    describe("with fields", with_them)
    figure("times the time", with_them.seconds / without.seconds)
    figure("times the memory", with_them.memory / without.memory)
    figure("bytes a voxel on disk", with_them.stored / side**3)


def times(options: argparse.Namespace) -> None:
    """The diffusion at 20 times over five decades against a plain run, for pores at 128³ on one rank."""
    with scan_case(options, "pores", 128 // options.shrink) as case:
        run = partial(driftcell, case, ranks=1)
        plain, ours = in_turn(options.repeats, run, partial(run, "--set", "compute.times=0.1:1e4:20:log"))
    describe("plain", plain)
    describe("times", ours)
    figure("times the time", ours.seconds / plain.seconds)


def flow(options: argparse.Namespace) -> None:
    """The permeability of pores at 128³ on one rank, dispersion in them, and the memory at 256³."""
    side = 128 // options.shrink
    with scan_case(options, "pores", side) as case:
        stokes = partial(driftcell, case, "--no-fields", "--set", "flow=stokes")
        carried = partial(driftcell, case, "--no-fields", "--set", "flow={velocity: [5, 0, 0]}")
        alone, on_two, dispersed = in_turn(options.repeats, partial(stokes, ranks=1), stokes, carried)
    describe("driftcell, one rank", alone)
    figure("times the time for the dispersion, on two ranks", dispersed.seconds / on_two.seconds)
    with scan_case(options, "pores", 2 * side) as case:
        large = driftcell(case, "--no-fields", "--set", "flow=stokes", ranks=1)
    figure(f"peak bytes a voxel at {2 * side}³", large.memory / (2 * side) ** 3)


def _diagonal(timing: Timing) -> list[float]:
    return np.diag(timing.result["effective_diffusion"]).tolist()


def fixed_ends(options: argparse.Namespace) -> None:
    """Fixed ends against periodic ones, for pores at 256³ with both bounds."""
    side = 256 // options.shrink
    with scan_case(options, "pores", side) as case, scan_case(options, "pores", side, ends="fixed") as fixed_case:
        periodic, fixed = in_turn(options.repeats, partial(both_bounds, case), partial(both_bounds, fixed_case))
        describe(f"{side}³, periodic", periodic)
        describe(f"{side}³, fixed ends", fixed)
        # The seam of the periodic cell ends some pores, and the more so the smaller the cell is.
        agree(_diagonal(periodic), _diagonal(fixed), 0.1 * options.shrink)
        figure("times the time", fixed.seconds / periodic.seconds)
        figure("times the memory", fixed.memory / periodic.memory)
        forecast("fixed ends", fixed_case, fixed)


def mirrored(options: argparse.Namespace) -> None:
    """Pores at 256³ mirrored to 512³, with both bounds, once."""
    side = 256 // options.shrink
    with scan_case(options, "pores", side, mirror=True) as case:
        timing = both_bounds(case)
        describe(f"{2 * side}³", timing)
        figure("seconds", timing.seconds)
        figure("GB", timing.memory / 1e9)
        forecast("mirrored", case, timing)
    with scan_case(options, "pores", side, ends="fixed") as case:
        fixed = both_bounds(case)
    # The exact values of the two are the same, and only their meshes differ.
    agree(_diagonal(timing), _diagonal(fixed), 0.01 * options.shrink)


SCANS = (fft, fans, taufactor, bounds, fields, times, flow, fixed_ends, mirrored)
