"""Messages, progress and tables."""

import re
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TaskID
from rich.table import Table

if TYPE_CHECKING:
    from hazegen.datasets import Summary
    from hazegen.scenes import Result

_REDRAW_SECONDS = 0.1
_LOG_SECONDS = 10
# They move the cursor, recolour the terminal or reverse the text.
_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


def escaped(text: object) -> str:
    return _CONTROLS.sub(lambda found: ascii(found[0])[1:-1], str(text))


def say(*lines: str) -> None:
    print(*map(escaped, lines), sep="\n", flush=True)


def warn(message: str) -> None:
    """Print a message to standard error. The message may go on in indented lines."""
    print(*map(escaped, message.split("\n  ")), sep="\n  ", file=sys.stderr, flush=True)


def print_once(notes: Iterable[str], said: set[str]) -> None:
    for note in notes:
        if note not in said:
            said.add(note)
            warn(f"  {note}")


def result_printer() -> Callable[["Result"], None]:
    """Return a function that prints a line for each scene, and each assumption only once."""
    said: set[str] = set()

    def report(result: "Result") -> None:
        say(f"{result.name}: {', '.join(result.remarks)}")
        print_once(result.assumptions, said)

    return report


@contextmanager
def progress_bars() -> Iterator[Callable[[str, int, int], None]]:
    """Yield a function that shows progress: bars on a terminal, a line now and then in a log."""
    console = Console(stderr=True)
    tasks = dict[str, TaskID]()
    last_shown = time.monotonic()
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    # No refresh thread: the process is about to fork its workers.
    bars = Progress(*columns, console=console, auto_refresh=False, disable=not console.is_terminal)

    def report(stage: str, done: int, total: int) -> None:
        nonlocal last_shown
        if stage not in tasks:
            tasks[stage] = bars.add_task(stage, total=total)
        bars.update(tasks[stage], completed=done)
        pause = _REDRAW_SECONDS if console.is_terminal else _LOG_SECONDS
        if done == total or time.monotonic() - last_shown > pause:
            last_shown = time.monotonic()
            bars.refresh()
            if not console.is_terminal:
                warn(f"{stage}: {done}/{total}")

    if console.is_terminal:
        bars.start()
    try:
        yield report
    finally:
        if console.is_terminal:
            bars.stop()


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for index, heading in enumerate(headings):
        table.add_column(heading, justify="right" if index else "left")
    for row in rows:
        table.add_row(*map(escaped, row))
    Console(width=250, markup=False, highlight=False).print(table)


def print_summary(summary: "Summary") -> None:
    for note in summary.notes:
        say(*re.split("\n(?=  )", note))
    levels = list(summary.samples["train"])
    rows = [[split, *row.values(), sum(row.values())] for split, row in summary.samples.items()]
    print_table(["split", *levels, "total"], rows)
