"""The hybrid median's network of minima and maxima, traced into a program for the kernel."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import torch

from ._hybrid_median import hybrid_median

INPUT_ROWS = 5


@dataclass(frozen=True)
class _Plane:
    """Stands for a tensor: a row of the window or the result of a step, moved by some columns."""

    steps: list[tuple[bool, "_Plane", "_Plane"]]
    value: int = 0
    shift: int = 0
    shape = (5, 5)

    def __getitem__(self, index: tuple[Any, ...]) -> "_Plane":
        *rows, columns = (part.start or 0 for part in index[1:])
        return _Plane(self.steps, self.value + sum(rows), self.shift + columns)

    @classmethod
    def __torch_function__(
        cls, function: Any, types: Any, planes: Any, options: Any = None
    ) -> "_Plane":
        steps = planes[0].steps
        steps.append((function is torch.maximum, *planes))
        return _Plane(steps, INPUT_ROWS + len(steps) - 1)


@cache
def median_program() -> np.ndarray:
    """Rows of (is maximum, target, first, its shift, second, its shift); the last gives the result.

    Registers are used again as soon as they are free, so that all of them stay in cache.
    """
    steps: list[tuple[bool, _Plane, _Plane]] = []
    hybrid_median(_Plane(steps))  # type: ignore[arg-type]
    last_use = {plane.value: time for time, (_, *planes) in enumerate(steps) for plane in planes}
    registers, free, program = {row: row for row in range(INPUT_ROWS)}, list[int](), []
    for time, (is_maximum, first, second) in enumerate(steps):
        target = free.pop() if free else max(registers.values()) + 1
        registers[INPUT_ROWS + time] = target
        program.append(
            [
                is_maximum,
                target,
                registers[first.value],
                first.shift,
                registers[second.value],
                second.shift,
            ]
        )
        free += [
            registers[value] for value in {first.value, second.value} if last_use[value] == time
        ]
    return np.array(program, np.uint64)
