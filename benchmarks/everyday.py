"""Benchmarks of everyday work, on the cases in cases/. All runs are whole processes, and most are on one rank."""

from __future__ import annotations

import argparse
import csv
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import yaml
from figures import agree, describe, figure, last_line
from timing import PEERS, PROGRAM, ROOT, Timing, case_file, driftcell, in_turn, timed

CASES = ROOT / "benchmarks" / "cases"


def _script(name: str) -> Callable[[], Timing]:
    return partial(timed, [sys.executable, PEERS / "spectral.py", name])


def _against_script(options: argparse.Namespace, name: str) -> None:
    own = partial(driftcell, CASES / f"{name}.yaml", "--tolerance", 1e-3, ranks=1)
    theirs, ours = in_turn(options.repeats, _script(name), own)
    describe(f"script, {name}", theirs)
    describe(f"driftcell, {name}", ours)
    ratios = np.diag(ours.result["effective_diffusion"]) / last_line(theirs)["diagonal"]
    agree(ratios, np.ones_like(ratios), 2e-3)
    figure("times the script's time", ours.seconds / theirs.seconds)


def wells(options: argparse.Namespace) -> None:
    """Tilted wells in 3D against a script of sparse Fourier matrices."""
    _against_script(options, "tilted-eggs")


def thin_layers(options: argparse.Namespace) -> None:
    """A cellular flow at D = 0.0001 against that script."""
    _against_script(options, "thin-layers")


def underdamped(options: argparse.Namespace) -> None:
    """A particle with a velocity, in 1D at low friction and in 2D, against that script."""
    for name in ("low-friction", "carton"):
        _against_script(options, name)


def _sweep(points: int) -> Timing:
    with tempfile.TemporaryDirectory() as folder:
        words = "--vary", f"F=0.8:3:{points}", "--tolerance", 1e-6, "--no-fields", "--output", folder
        timing = timed([PROGRAM, "sweep", CASES / "washboard-sweep.yaml", *words])
        with Path(folder, "sweep.csv").open() as table:
            timing.result = {"diagonal": [float(row["effective_diffusion_11"]) for row in csv.DictReader(table)]}
    return timing


def sweep(options: argparse.Namespace) -> None:
    """200 forces on a washboard to 1e-6, with the table and the picture, against that script."""
    runs = _script("washboard-sweep"), partial(_sweep, 200), partial(_sweep, 1200)
    theirs, ours, longer = in_turn(options.repeats, *runs)
    describe("script", theirs)
    describe("driftcell", ours)
    agree(ours.result["diagonal"], last_line(theirs)["diagonal"], 2e-6)
    figure("times the script's time", ours.seconds / theirs.seconds)
    figure("milliseconds for each further point", longer.seconds - ours.seconds)


def quantities(options: argparse.Namespace) -> None:
    """The diffusion at 20 times over five decades, and ten derivatives, against a plain run on 512² cells."""
    keys = yaml.safe_load((CASES / "ten-parameters.yaml").read_text())
    for label, compute in (("times", "0.001:100:20:log"), ("derivatives", [*keys["parameters"]])):
        with case_file(keys | {"compute": {label: compute}}) as case:
            runs = (partial(driftcell, each, ranks=1) for each in (CASES / "ten-parameters.yaml", case))
            plain, ours = in_turn(options.repeats, *runs)
        describe("plain", plain)
        describe(label, ours)
        figure("times the time", ours.seconds / plain.seconds)


def _against_release(options: argparse.Namespace, case: Path, *words: object, ranks: int = 1) -> None:
    own = partial(driftcell, case, *words, ranks=ranks)
    before, ours = in_turn(options.repeats, partial(own, program=options.release), own)
    describe(f"the release, {case.stem}", before)
    describe(f"this one, {case.stem}", ours)
    agree(ours.result["effective_diffusion"], before.result["effective_diffusion"], 2e-3)
    figure("times faster", before.seconds / ours.seconds)


def stirred(options: argparse.Namespace) -> None:
    """A strong flow that changes in time, against an earlier release."""
    _against_release(options, CASES / "stirred.yaml", "--tolerance", 1e-3)


def shapes(options: argparse.Namespace) -> None:
    """Solid spheres and the gyroid to 1e-3, against an earlier release."""
    for case in (CASES / "spheres.yaml", ROOT / "input" / "gyroid-3d.yaml"):
        _against_release(options, case, "--tolerance", 1e-3)


def large_grid(options: argparse.Namespace) -> None:
    """smooth-3d at 128³ on two ranks, against an earlier release."""
    _against_release(options, ROOT / "input" / "smooth-3d.yaml", "--resolution", 128, "--no-estimate", ranks=2)


EVERYDAY = (wells, thin_layers, sweep, underdamped, quantities)
AGAINST_RELEASE = (stirred, shapes, large_grid)
