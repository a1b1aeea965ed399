"""Refusing bad values, and the wording that messages share."""

import difflib
import sys
from collections.abc import Iterable, Sequence
from typing import Any

from hazegen.errors import InputError

_LISTED = 5
_LARGEST = sys.float_info.max


def suggestion(value: object, choices: Iterable[object]) -> str:
    close = difflib.get_close_matches(str(value), [str(choice) for choice in choices], n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def check_choice(name: str, value: object, choices: Iterable[object]) -> None:
    known = list(choices)
    if value not in known:
        names = ", ".join(map(str, known))
        raise InputError(f"Unknown {name} {value!r}; use one of {names}.{suggestion(value, known)}")


def respelled(value: Any, choices: Iterable[Any]) -> Any:
    """Return the choice that `value` names in any letter case; `value` itself if it names none."""
    if not isinstance(value, str):
        return value

    def key(name: object) -> str:
        return str(name).strip().casefold().replace("-", "_")

    return next((choice for choice in choices if key(choice) == key(value)), value)


def parse_choice(name: str, value: Any, choices: Iterable[Any]) -> Any:
    known = list(choices)
    check_choice(name, value := respelled(value, known), known)
    return value


def check_number(
    name: str,
    number: float,
    *,
    minimum: float | None = None,
    above: float | None = None,
    maximum: float | None = None,
    slack: float = 0.0,
) -> None:
    """Refuse a number that is not finite or is out of range.

    `slack` is the share by which rounding may have moved the number past a limit.
    """
    if not -_LARGEST <= number <= _LARGEST:
        raise InputError(f"{name} must be a finite number, got {number}.")
    if minimum is not None and number < minimum - slack * abs(minimum):
        raise InputError(f"{name} must be at least {minimum:g}, got {number:g}.")
    if above is not None and number <= above:
        raise InputError(f"{name} must be above {above:g}, got {number:g}.")
    if maximum is not None and number > maximum + slack * abs(maximum):
        raise InputError(f"{name} must be at most {maximum:.10g}, got {number:.10g}.")


def format_list(items: Sequence[str], separator: str = ", ") -> str:
    rest = [f"and {len(items) - _LISTED} more"] if len(items) > _LISTED else []
    return separator.join([*items[:_LISTED], *rest])
