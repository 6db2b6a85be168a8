"""Who called: the `driftcell` command, which has the process to itself, or a program in Python."""

from __future__ import annotations

_is_command = False


def become_command() -> None:
    """Make the command the caller, for the rest of the process."""
    global _is_command
    _is_command = True


def is_command() -> bool:
    return _is_command


def spelt(flag: str, keyword: str) -> str:
    """An option for a message, as this caller would write it."""
    return flag if _is_command else keyword
