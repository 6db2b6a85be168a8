"""The entry point: runs a command, and turns every error into one message and an exit status."""

from __future__ import annotations

import atexit
import gc
import signal
import sys
import traceback

from driftcell.base.caller import become_command
from driftcell.base.errors import DriftcellError, SolveError
from driftcell.base.signals import SIGNALS, catching_signals
from driftcell_cli import launch
from driftcell_cli.arguments import COMMANDS, parse


def main() -> int:
    command = next((word for word in sys.argv[1:] if word in COMMANDS), None)
    if command not in ("run", "sweep"):  # only these look for a request to stop
        return _execute()
    with catching_signals():
        status = _execute()
        for number in SIGNALS:  # a late signal must not change the status while MPI shuts down
            atexit.register(signal.signal, number, signal.SIG_IGN)
    return status


def _execute() -> int:
    atexit.register(gc.freeze)  # this runs after the later handlers, and spares Python's last searches for garbage
    become_command()
    launch.prepare_environment()
    try:
        with launch.loading():
            arguments = parse(sys.argv[1:])
        return int(arguments.execute(arguments) or 0)
    except DriftcellError as error:
        return launch.fail(str(error), error.exit_status)
    except MemoryError:
        return launch.fail("out of memory. Use a coarser mesh or more nodes.", SolveError.exit_status)
    except KeyboardInterrupt:
        return launch.fail("interrupted.", 130)
    except Exception:
        return launch.fail(f"this is a fault of driftcell; please report it.\n{traceback.format_exc()}", 1)
