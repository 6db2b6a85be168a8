"""The options that say when a run saves its state, and when it stops."""

from __future__ import annotations

import argparse
import re

_UNITS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
_CLOCK = re.compile(r"(?:(\d+)-)?(\d+):([0-5]?\d):([0-5]?\d)")  # as SLURM writes it


def add_stop_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--wall-time",
        metavar="TIME",
        type=duration,
        help="after this long, save a checkpoint and exit with status 75: seconds, or 30m, 12h, 11:50:00",
    )
    parser.add_argument(
        "--checkpoint-interval",
        metavar="TIME",
        type=duration,
        help="how often to save during a long solve: seconds, or 30m; by default 10m",
    )


def duration(text: str) -> float:
    """Seconds."""
    if clock := _CLOCK.fullmatch(text):
        return float(
            sum(int(part or 0) * unit for part, unit in zip(clock.groups(), (86400, 3600, 60, 1), strict=True))
        )
    unit = next((unit for unit in _UNITS if text.endswith(unit)), "")
    try:
        return float(text.removesuffix(unit)) * _UNITS.get(unit, 1)
    except ValueError:
        raise argparse.ArgumentTypeError(f"'{text}' is not a time; write seconds, or 30m, 12h, 11:50:00") from None
