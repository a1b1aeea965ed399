"""Timing that the benchmarks share."""

import statistics
import time
from collections.abc import Callable

import torch


def median_seconds(*works: Callable[[], object], budget: float = 3.0) -> list[float]:
    """Time the works in turns, so that a change in the machine's load falls on all alike."""
    times: list[list[float]] = [[] for _ in works]
    start = time.perf_counter()
    while len(times[0]) < 3 or time.perf_counter() - start < budget:
        for work, record in zip(works, times, strict=True):
            # A short call is repeated, as in a training loop, so that its caches are warm.
            turn = time.perf_counter()
            while (before := time.perf_counter()) - turn < 0.1:
                work()
                if torch.cuda.is_initialized():
                    torch.cuda.synchronize()
                record.append(time.perf_counter() - before)
    return [statistics.median(record) for record in times]


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_heading(*titles: str) -> None:
    print()
    print_row(*titles)
    print("|" + "---|" * len(titles))
