"""Working through many files, of which some may be bad."""

import warnings
from collections.abc import Callable, Sequence
from typing import TypeVar

from hazegen.errors import HazegenWarning, InputError

Item = TypeVar("Item")
Result = TypeVar("Result")


def for_each(
    items: Sequence[Item],
    work: Callable[[Item], Result],
    report: Callable[[Result], None] | None = None,
) -> list[Result]:
    """Skip and warn of the items that are bad input, unless all are."""
    results, problems = [], []
    for item in items:
        try:
            results.append(work(item))
        except InputError as error:
            if len(items) == 1:
                raise
            problems.append(str(error))
            continue
        if report:
            report(results[-1])
    if not results:
        raise InputError("No image could be used:\n  " + "\n  ".join(dict.fromkeys(problems)))
    for problem in problems:
        warnings.warn(f"Skipped: {problem}", HazegenWarning, stacklevel=1)
    return results
