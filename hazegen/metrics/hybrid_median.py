"""The 5 x 5 hybrid median as a network of elementwise minima and maxima.

Sorting windows is many times slower than this. Neighbouring windows also share their sorted
columns, so each is sorted once.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

_Comparators = Sequence[tuple[int, int]]

_SORT: dict[int, _Comparators] = {
    4: ((0, 1), (2, 3), (0, 2), (1, 3), (1, 2)),
    5: ((0, 1), (3, 4), (2, 4), (2, 3), (0, 3), (0, 2), (1, 4), (1, 3), (1, 2)),
}


def hybrid_median(padded: Tensor) -> Tensor:
    """Take the median of the square, + and × medians of an image padded by 2 on every side."""
    height, width = padded.shape[-2] - 4, padded.shape[-1] - 4

    def at(row: int, column: int) -> Tensor:
        return padded[..., row : row + height, column : column + width]

    def shifted(planes: list[Tensor], column: int, size: int = width) -> list[Tensor]:
        return [plane[..., column : column + size] for plane in planes]

    columns = _sort([padded[..., row : row + height, :] for row in range(5)])
    pairs = _merge(shifted(columns, 0, width + 2), shifted(columns, 1, width + 2), range(10))
    # With five values still to come, only ranks 7 to 12 of the first 20 can be the median.
    candidates = _merge(shifted(pairs, 0), shifted(pairs, 2), range(7, 13))
    square = _median_of_sorted(candidates, shifted(columns, 4))
    arms = (0, 1, 3, 4)
    plus = _median_of_sorted(shifted(columns, 2), _sort([at(2, k) for k in arms]))
    cross = _median_of_sorted(
        _sort([at(k, k) for k in range(5)]), _sort([at(k, 4 - k) for k in arms])
    )
    return torch.maximum(
        torch.minimum(plus, cross), torch.minimum(torch.maximum(plus, cross), square)
    )


def _sort(planes: list[Tensor]) -> list[Tensor]:
    for low, high in _SORT[len(planes)]:
        first, second = planes[low], planes[high]
        planes[low] = torch.minimum(first, second)
        planes[high] = torch.maximum(first, second)
    return planes


def _merge(left: list[Tensor], right: list[Tensor], ranks: range) -> list[Tensor]:
    """Merge two sorted lists by Batcher's odd-even method, computing only the wanted ranks."""
    total = len(left) + len(right)
    if not left or not right or not ranks:
        return (left + right)[ranks.start : ranks.stop]
    if total == 2:
        return [(torch.minimum, torch.maximum)[rank](left[0], right[0]) for rank in ranks]
    # Ranks 2k + 1 and 2k + 2 are the lesser and the greater of odd[k] and even[k + 1].
    even_count = len(left[::2]) + len(right[::2])
    odd_count = total - even_count
    even_ranks = range(
        min((ranks.start + 1) // 2, even_count), min(ranks.stop // 2 + 1, even_count)
    )
    odd_ranks = range(max(ranks.start - 1, 0) // 2, min(ranks.stop // 2, odd_count))
    even = dict(zip(even_ranks, _merge(left[::2], right[::2], even_ranks), strict=True))
    odd = dict(zip(odd_ranks, _merge(left[1::2], right[1::2], odd_ranks), strict=True))
    merged = []
    for rank in ranks:
        k = (rank - 1) // 2
        if k in odd and k + 1 in even:
            merged.append((torch.maximum, torch.minimum)[rank % 2](odd[k], even[k + 1]))
        else:
            merged.append(odd[k] if k in odd else even[k + 1])
    return merged


def _median_of_sorted(longer: list[Tensor], shorter: list[Tensor]) -> Tensor:
    """Find the median of two sorted lists whose lengths differ by one."""
    splits = (torch.maximum(a, b) for a, b in zip(longer, reversed(shorter), strict=False))
    return reduce(torch.minimum, splits, longer[-1])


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
    """Record `hybrid_median` as a program of minima and maxima, whose last row gives the result.

    A row is (is maximum, target, first, its shift, second, its shift).

    Registers are used again as soon as they are free, so that all of them stay in cache.
    """
    steps: list[tuple[bool, _Plane, _Plane]] = []
    hybrid_median(_Plane(steps))  # type: ignore[arg-type]
    last_use = {plane.value: time for time, (_, *planes) in enumerate(steps) for plane in planes}
    registers = {row: row for row in range(INPUT_ROWS)}
    free = list[int]()
    program = []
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
