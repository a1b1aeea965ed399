"""Timing that the benchmarks share."""

import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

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


def measured_in_each(checkout: Path | None, *arguments: object) -> list[dict[str, float]]:
    """The JSON that this script prints with more arguments, here and with another hazegen."""
    command = [sys.executable, *sys.argv, *map(str, arguments)]
    return [
        json.loads(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(root)}))
        for root in filter(None, (Path(__file__).resolve().parents[2], checkout))
    ]


def print_row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def print_heading(*titles: str) -> None:
    print()
    print_row(*titles)
    print("|" + "---|" * len(titles))
