"""The one way in which hazegen warns, and saying once what holds for many files."""

import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from pathlib import Path

from hazegen._core.checks import format_list
from hazegen._core.threads import Lock
from hazegen.errors import HazegenWarning

_SIEVE: ContextVar[Callable[[str], str | None]] = ContextVar("sieve", default=str)
_FILTERS = Lock()
_PATHS_AND_NUMBERS = re.compile(r"\S*[/\\.]\S+|\d")


def warn(message: str, stacklevel: int = 1) -> None:
    if shown := _SIEVE.get()(message):
        warnings.warn(shown, HazegenWarning, stacklevel=stacklevel + 1)


@contextmanager
def filter_warnings(sieve: Callable[[str], str | None]) -> Iterator[None]:
    """Pass each warning in the block through `sieve`, which returns the text, or None to drop it.

    What passes goes on to any sieve further out. Unlike `warnings.catch_warnings`, the filter
    concerns this thread alone.
    """
    outer = _SIEVE.get()
    token = _SIEVE.set(lambda message: (shown := sieve(message)) and outer(shown))
    try:
        yield
    finally:
        _SIEVE.reset(token)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Collect the block's warnings in the list that is yielded, and show none of them."""
    messages: list[str] = []
    with filter_warnings(messages.append):
        yield messages


def silenced_warnings() -> AbstractContextManager[None]:
    """Drop the block's warnings, for work that is done twice and has given them once."""
    return filter_warnings(lambda message: None)


@contextmanager
def ignoring(category: type[Warning] = Warning, module: str = "") -> Iterator[None]:
    """Hide a library's warnings. Python's filters are global, so threads take turns."""
    with _FILTERS, warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=category, module=module)
        yield


def kind_of_remark(message: str) -> str:
    """Strip a message of its files and numbers, so that messages differing only in those match."""
    return _PATHS_AND_NUMBERS.sub("", message)


class Remarks:
    """Messages about files, of which the first of each kind stands for the rest."""

    def __init__(self) -> None:
        self._by_kind: dict[str, dict[Path, str]] = {}

    def add(self, path: Path, message: str) -> str | None:
        """Record a message about a file, and return it unless one like it has been added."""
        kind = kind_of_remark(message.replace(str(path), "").replace(path.name, ""))
        if self._by_kind.get(kind, {}).get(path, message) != message:
            kind = message  # A second remark on one file is news, however alike.
        alike = self._by_kind.setdefault(kind, {})
        is_first = not alike
        if message not in alike.values():
            alike[path] = message
        return message if is_first else None

    def grouped(self) -> list[str]:
        """List the first message of each kind, with the names of the other files."""
        messages = []
        for alike in self._by_kind.values():
            first, *others = alike
            ending = f" Likewise for {_counted(others)}." if others else ""
            messages.append(alike[first] + ending)
        return messages

    def held_back(self) -> list[str]:
        """List which other files each message concerns, once what `add` returned has been shown."""
        groups = (list(alike) for alike in self._by_kind.values() if len(alike) > 1)
        messages = (
            f"What was said of {first.name} holds likewise for {_counted(others)}."
            for first, *others in groups
        )
        return list(dict.fromkeys(messages))


def group_messages(messages: Iterable[tuple[Path, str]]) -> list[str]:
    """Return one message for each kind among these messages about files."""
    remarks = Remarks()
    for path, message in messages:
        remarks.add(path, message)
    return remarks.grouped()


def _counted(paths: list[Path]) -> str:
    names = format_list([path.name for path in paths])
    return names if len(paths) == 1 else f"{len(paths)} other files: {names}"
