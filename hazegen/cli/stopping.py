"""Ending a long command in good order, on Ctrl-C or when a scheduler stops it."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import typer

from hazegen.cli.console import warn

# A shell reports a process that a signal ended as this plus the signal's number.
_SIGNAL_STATUS = 128


@contextmanager
def stoppable(*advice: str) -> Iterator[None]:
    """End a command in good order on Ctrl-C, and print the advice.

    SIGTERM and a closed terminal act as Ctrl-C does, so that files are cleaned up.
    """
    received = signal.SIGINT.value

    def interrupt(number: int, frame: object) -> None:
        nonlocal received
        received = number
        raise KeyboardInterrupt

    numbers = _fatal_signals()
    for number in numbers:
        signal.signal(number, interrupt)
    try:
        yield
    except KeyboardInterrupt as stop:
        warn(" ".join(["Stopped.", *advice, *getattr(stop, "__notes__", [])]))
        raise typer.Exit(_SIGNAL_STATUS + received) from None
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)


def _fatal_signals() -> list[int]:
    """List the signals that would end the process at once. nohup, for one, has SIGHUP ignored."""
    if threading.current_thread() is not threading.main_thread():
        return []
    known = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    return [number for number in known if signal.getsignal(number) == signal.SIG_DFL]
