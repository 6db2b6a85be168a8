"""Printing the figures of a benchmark, and checking that its answers agree."""

from __future__ import annotations

import json

import numpy as np
from numpy.typing import ArrayLike
from timing import Timing


def describe(label: str, timing: Timing) -> None:
    stages = ", ".join(f"{name.lower()} {seconds:.2f}" for name, seconds in timing.stages.items())
    print(f"  {label:<34}{timing.seconds:8.2f} s{timing.memory / 1e6:8.0f} MB  {stages}", flush=True)


def figure(label: str, value: float) -> None:
    print(f"  => {label}: {value:.3g}", flush=True)


def agree(ours: ArrayLike, theirs: ArrayLike, tolerance: float) -> None:
    difference = np.linalg.norm(np.subtract(ours, theirs)) / np.linalg.norm(theirs)
    figure("relative difference of the answers", float(difference))
    if not difference <= tolerance:
        raise SystemExit(f"the answers differ by more than {tolerance:g}")


def last_line(timing: Timing) -> dict:
    return json.loads(timing.printed.splitlines()[-1])
