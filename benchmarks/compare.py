"""Speed and memory as ratios from one run: against other programs, and against ourselves."""

from __future__ import annotations

import argparse
import itertools
import json
import re
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import yaml
from everyday import AGAINST_RELEASE, EVERYDAY
from figures import agree, describe, figure, last_line
from scans import SCANS
from timing import PEER_PYTHON, PEERS, ROOT, Timing, case_file, driftcell, foreseen_memory, in_turn, timed
from wide import wide

EXPECTED = json.loads((ROOT / "tests" / "expected.json").read_text())


def plain(case: str, resolution: int, *words: object, ranks: int = 2) -> Callable[..., Timing]:
    return partial(driftcell, case, "--resolution", resolution, "--no-estimate", *words, ranks=ranks)


def per_vertex(timing: Timing) -> float:
    return timing.seconds / timing.result["vertices"]


def compared(options: argparse.Namespace, cases: dict[str, str | Path]) -> list[Timing]:
    """The second of two cases over the first, without the estimate and with it."""
    for label, words in (("without", ["--no-estimate"]), ("with", [])):
        timings = in_turn(options.repeats, *(partial(driftcell, case, *words) for case in cases.values()))
        for name, timing in zip(cases, timings, strict=True):
            describe(f"{name}, {label} the estimate", timing)
        figure("times the time", timings[1].seconds / timings[0].seconds)
    return timings


def ngsolve(options: argparse.Namespace) -> None:
    """smooth-3d at 64³ against NGSolve."""
    theirs = timed([PEER_PYTHON, PEERS / "smooth_3d_ngsolve.py", 64])
    (ours,) = in_turn(options.repeats, plain("smooth-3d", 64))
    describe("NGSolve, whole process", theirs)
    describe("driftcell", ours)
    agree(ours.result["effective_diffusion"], last_line(theirs)["effective_diffusion"], 5e-4)
    figure("NGSolve's own seconds", last_line(theirs)["seconds"])
    figure("times faster than those", last_line(theirs)["seconds"] / ours.seconds)


def freefem(options: argparse.Namespace, resolution: int = 512) -> None:
    """paper-a at 512² against FreeFem++."""
    (ours,) = in_turn(options.repeats, plain("paper-a", resolution))
    describe("driftcell", ours)
    try:
        theirs = timed(["FreeFem++-nw", "-v", 0, PEERS / "paper_a.edp", resolution])
    except SystemExit:
        print("  FreeFem++ ended with an error, so there is no ratio")
        return
    describe("FreeFem++", theirs)
    (a11, a12), (a22,) = json.loads(theirs.printed[theirs.printed.index("[[") :].splitlines()[0])
    agree(ours.result["effective_diffusion"], [[a11, a12], [a12, a22]], 1e-5)
    figure("times faster", theirs.seconds / ours.seconds)


def freefem_1024(options: argparse.Namespace) -> None:
    """paper-a at 1024² against FreeFem++."""
    freefem(options, 1024)


def tolerance(options: argparse.Namespace) -> None:
    """smooth-3d to 1e-6 against NGSolve's elements of order 4."""
    peer = partial(timed, [PEER_PYTHON, PEERS / "smooth_3d_ngsolve.py", 8, 4])
    theirs, ours = in_turn(options.repeats, peer, partial(driftcell, "smooth-3d", "--tolerance", 1e-6))
    describe("NGSolve", theirs)
    describe("driftcell", ours)
    agree(ours.result["effective_diffusion"], EXPECTED["smooth-3d"]["effective_diffusion"], 1e-6)
    agree(ours.result["effective_diffusion"], last_line(theirs)["effective_diffusion"], 5e-6)
    figure("times faster", theirs.seconds / ours.seconds)


def fourier(options: argparse.Namespace) -> None:
    """The Fourier basis against a script that is told its resolution."""
    for case, diffusion, tolerance, ranks, told, repeats in (
        ("smooth-3d", None, 1e-6, 1, [9], 5 * options.repeats),
        ("abc-3d", 0.02, 1e-4, 2, [25, 1e-5], options.repeats),
        ("abc-3d", 0.005, 1e-4, 2, [45, 1e-5], 1),
    ):
        name, words = (f"{case}:{diffusion}", ["--set", f"D={diffusion}"]) if diffusion else (case, [])
        peer = partial(timed, [sys.executable, PEERS / "smooth_fourier.py", name, *told])
        own = partial(driftcell, case, *words, "--tolerance", tolerance, ranks=ranks)
        theirs, ours = in_turn(repeats, peer, own)
        describe(f"script, {name}", theirs)
        describe(f"driftcell, {name} on {ours.result['mesh']}", ours)
        if answer := last_line(theirs).get("effective_diffusion"):
            agree(ours.result["effective_diffusion"], answer, 2 * tolerance)
        else:
            print("  the script gave up, so its time is less than it would need")
        figure("times the script's time", ours.seconds / theirs.seconds)


def libraries(options: argparse.Namespace) -> None:
    """Only loading driftcell's libraries and starting MPI, against the whole of that script on smooth-3d."""
    peer = partial(timed, [sys.executable, PEERS / "smooth_fourier.py", "smooth-3d", 9])
    bare = partial(timed, [sys.executable, "-c", "import numpy, h5py, yaml; from petsc4py import PETSc"])
    theirs, loaded = in_turn(5 * options.repeats, peer, bare)
    figure("times the script's time", loaded.seconds / theirs.seconds)


def ten_digits(options: argparse.Namespace) -> None:
    """smooth-3d and smooth-4d to 1e-10, on one rank."""
    for case in ("smooth-3d", "smooth-4d"):
        (timing,) = in_turn(options.repeats, partial(driftcell, case, "--tolerance", 1e-10, ranks=1))
        describe(f"{case} on {timing.result['mesh']}", timing)
        agree(timing.result["effective_diffusion"], EXPECTED[case]["effective_diffusion"], 1e-7)


def weak_diffusion(options: argparse.Namespace) -> None:
    """The ABC flow at D = 0.001 to 1e-3, once."""
    timing = driftcell("abc-3d", "--set", "D=0.001", "--tolerance", 1e-3)
    describe(f"abc-3d on {timing.result['mesh']}", timing)
    figure("its effective diffusion", timing.result["effective_diffusion"][0][0])


def cordes(options: argparse.Namespace) -> None:
    """jumps-3d against smooth-3d, at 64³."""
    regular, jumps = in_turn(options.repeats, plain("smooth-3d", 64), plain("jumps-3d", 64))
    describe("smooth-3d", regular)
    describe("jumps-3d", jumps)
    figure("times the time", jumps.seconds / regular.seconds)


def period(options: argparse.Namespace) -> None:
    """oscillating-cells at 64² with 32 steps, against the steady flow that has z in place of t."""
    keys = yaml.safe_load((ROOT / "input" / "oscillating-cells-2d.yaml").read_text())
    drift = [entry.replace("omega*t", "z") for entry in keys["drift"]]
    keys |= {"dimension": 3, "period": None, "drift": [*drift, 0], "mesh": {"resolution": [64, 64, 32]}}
    with case_file(keys) as steady:
        compared(options, {"steady 3D": steady, "with a period": "oscillating-cells-2d"})


def steps(options: argparse.Namespace) -> None:
    """The memory of oscillating-cells at 64² as its steps double, and its iterations as its period grows."""
    runs = {count: plain("oscillating-cells-2d", 64, "--set", f"steps={count}")() for count in (32, 64, 128, 256)}
    for fewer, more in itertools.pairwise(runs):
        added = (runs[more].memory - runs[fewer].memory) / (more - fewer) / 64**2
        figure(f"bytes for each vertex and step added, from {fewer} steps to {more}", added)
    for frequency in (1000, 10, 1, 0.1, 0.001):
        solves = plain("oscillating-cells-2d", 64, "--set", f"omega={frequency}")().result["solves"]
        figure(f"most iterations at the frequency {frequency}", max(solve["iterations"] for solve in solves))


def fitted(options: argparse.Namespace) -> None:
    """An array of spheres at 64³, on a fitted mesh and on the plain one."""
    sphere = "(x - 0.5)^2 + (y - 0.5)^2 + (z - 0.5)^2 < (0.9/(4*pi))^(2/3)"
    keys = {"dimension": 3, "form": "divergence", "diffusion": f"where({sphere}, 10, 1)"}
    with (
        case_file(keys | {"mesh": {"resolution": 64}}) as cut,
        case_file(keys | {"mesh": {"resolution": 64, "fit": True}}) as followed,
    ):
        timings = compared(options, {"plain": cut, "fitted": followed})
    agree(timings[1].result["effective_diffusion"], 1.88767 * np.eye(3), 1e-3)  # the series of Sangani and Acrivos


def stencils(options: argparse.Namespace) -> None:
    """Two grids on stencils, and on assembled matrices."""
    for case, resolution in (("smooth-3d", 96), ("paper-a", 1024)):
        runs = plain(case, resolution, "-mat_type", "aij"), plain(case, resolution)
        assembled, ours = in_turn(options.repeats, *runs)
        describe(f"assembled, {case} at {resolution}", assembled)
        describe(f"stencils, {case} at {resolution}", ours)
        agree(ours.result["effective_diffusion"], assembled.result["effective_diffusion"], 1e-8)
        figure("times faster", assembled.seconds / ours.seconds)


def growth(options: argparse.Namespace) -> None:
    """smooth-3d from 60³ to 128³, and at awkward resolutions."""
    resolutions = 60, 61, 96, 97, 128
    runs = dict(zip(resolutions, in_turn(options.repeats, *(plain("smooth-3d", n) for n in resolutions)), strict=True))
    for resolution, timing in runs.items():
        describe(f"{resolution}³", timing)
    for first, second in ((60, 128), (60, 61), (96, 97)):
        figure(f"time per vertex, {second}³ over {first}³", per_vertex(runs[second]) / per_vertex(runs[first]))
    figure("kB per vertex at 128³", runs[128].memory / 128**3 / 1e3)
    figure("MatMults for the whole run at 128³", runs[128].seconds / matmult("smooth-3d", 128))


def two_ranks(options: argparse.Namespace) -> None:
    """smooth-3d on one rank and on two: at 96³ with fields, and at 128³ without."""
    for resolution, words in ((96, []), (128, ["--no-fields"])):
        one, two = in_turn(options.repeats, *(plain("smooth-3d", resolution, *words, ranks=ranks) for ranks in (1, 2)))
        describe(f"{resolution}³, 1 rank", one)
        describe(f"{resolution}³, 2 ranks", two)
        figure("speed-up", one.seconds / two.seconds)


def start_up(options: argparse.Namespace) -> None:
    """paper-a at 16² against importing PETSc."""
    bare = partial(timed, [sys.executable, "-c", "from petsc4py import PETSc"])
    imported, ours = in_turn(3 * options.repeats, bare, plain("paper-a", 16))
    describe("from petsc4py import PETSc", imported)
    describe("driftcell", ours)
    figure("seconds more", ours.seconds - imported.seconds)


def estimate(options: argparse.Namespace) -> None:
    """The cost of the error estimate."""
    for case, resolution in (("smooth-3d", 64), ("jumps-3d", 64), ("paper-a", 512), ("paper-b", 512)):
        estimated = partial(driftcell, case, "--resolution", resolution)
        without, with_it = in_turn(options.repeats, plain(case, resolution), estimated)
        figure(f"extra time for {case} at {resolution}, in percent", 100 * (with_it.seconds / without.seconds - 1))


def checkpoints(options: argparse.Namespace) -> None:
    """The share of a run at 64³ that goes to writing checkpoints."""
    for case in ("smooth-3d", "jumps-3d"):
        (timing,) = in_turn(options.repeats, plain(case, 64))
        seconds = sum(map(float, re.findall(r"^CheckpointWrite +\S+ +\S+ +(\S+)", timing.log, re.MULTILINE)))
        figure(f"percent of {case}", 100 * seconds / timing.seconds)


def forecast(options: argparse.Namespace) -> None:
    """The memory that `driftcell check` foresees, over the peak of a run with its estimate."""
    for case, resolution in (
        ("paper-a", 16),
        ("paper-a", 1024),
        ("paper-b", 768),
        ("barrier-2d", 512),
        ("cellular-2d", 768),
        ("smooth-3d", 80),
        ("abc-3d", 80),
        ("jumps-3d", 64),
        ("smooth-4d", 24),
        ("flashing-ratchet-1d", 4096),
        ("oscillating-cells-2d", 128),
        ("hexagonal-discs-2d", 768),
        ("gyroid-3d", 64),
    ):
        words = "--resolution", resolution
        figure(f"{case} at {resolution}", foreseen_memory(case, *words) / driftcell(case, *words).memory)


def large(options: argparse.Namespace) -> None:
    """smooth-3d at 256³ and smooth-4d at 32⁴, once each."""
    for case, resolution, error in (("smooth-3d", 256, 3e-5), ("smooth-4d", 32, 2e-4)):
        timing = plain(case, resolution)()
        describe(f"{case} at {resolution}", timing)
        agree(timing.result["effective_diffusion"], EXPECTED[case]["effective_diffusion"], error)


def many_ranks(options: argparse.Namespace) -> None:
    """smooth-3d with 32³ vertices for each of 8 and 27 oversubscribed ranks. Times mean nothing here."""
    for side in (1, 2, 3):
        timing = plain("smooth-3d", 32 * side, ranks=side**3)()
        iterations = [record["iterations"] for record in timing.result["solves"]]
        peaks = f"{min(timing.peaks) / 1e6:.0f} to {max(timing.peaks) / 1e6:.0f} MB a rank"
        print(f"  {side**3:>2} ranks: iterations {iterations}, {peaks}", flush=True)


def matmult(case: str, resolution: int) -> float:
    program = [sys.executable, ROOT / "benchmarks" / "matmult.py", ROOT / "input" / f"{case}.yaml", resolution]
    return float(timed(program, ranks=2).printed)


BENCHMARKS = {
    function.__name__.replace("_", "-"): function
    for function in (
        ngsolve,
        freefem,
        freefem_1024,
        tolerance,
        fourier,
        libraries,
        ten_digits,
        weak_diffusion,
        cordes,
        fitted,
        period,
        steps,
        stencils,
        growth,
        two_ranks,
        start_up,
        estimate,
        checkpoints,
        forecast,
        large,
        many_ranks,
        *EVERYDAY,
        *AGAINST_RELEASE,
        wide,
        *SCANS,
    )
}


def main() -> None:
    listing = "\n".join(f"  {name:<16}{function.__doc__}" for name, function in BENCHMARKS.items())
    parser = argparse.ArgumentParser(
        "benchmarks/run", description=__doc__, epilog=listing, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help="of those below; by default all")
    parser.add_argument("--image", type=Path, help="a TIFF stack of 256³ or more, with the grey values 0, 85 and 170")
    parser.add_argument("--shrink", type=int, choices=(1, 2, 4, 8), default=1, help="divides the sides of the scans")
    parser.add_argument("--release", type=Path, metavar="PROGRAM", help="the driftcell command of an earlier release")
    parser.add_argument("--only", default="", metavar="PATTERN", help="runs the rows of `wide` that match it")
    parser.add_argument("--repeats", type=int, default=3, help="runs of which the median is taken")
    options = parser.parse_args()
    if unknown := set(options.names) - set(BENCHMARKS):
        parser.error(f"there is no benchmark {unknown.pop()}")
    if options.image and not options.image.is_file():
        parser.error(f"there is no image {options.image}")
    for name in options.names or BENCHMARKS:
        print(f"{name}: {BENCHMARKS[name].__doc__}", flush=True)
        if BENCHMARKS[name] in SCANS and options.image is None:
            print("  skipped: it needs --image")
        elif BENCHMARKS[name] in AGAINST_RELEASE and options.release is None:
            print("  skipped: it needs --release")
        else:
            BENCHMARKS[name](options)


if __name__ == "__main__":
    main()
