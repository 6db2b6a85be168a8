"""Requests to stop, by signal. This loads before MPI and NumPy do, so that an early one is not fatal."""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

SIGNALS = (signal.SIGUSR1, signal.SIGTERM)

_received = 0


def received_signal() -> int:
    """The number of the signal that asked this process to stop, or 0."""
    return _received


@contextmanager
def catching_signals() -> Iterator[None]:
    """Note SIGUSR1 and SIGTERM instead of dying. A request holds until the outermost block ends."""
    global _received
    if threading.current_thread() is not threading.main_thread() or signal.getsignal(SIGNALS[0]) is _note:
        yield
        return
    before = {number: signal.signal(number, _note) for number in SIGNALS}
    for number in SIGNALS:
        signal.siginterrupt(number, False)  # not every library retries a call that was interrupted
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
        _received = 0


def _note(number: int, _: FrameType | None) -> None:
    global _received
    _received = number
