"""Shifted views and window sums of an image that is already padded."""

import torch
from torch import Tensor


def crop(padded: Tensor, margin: int, down: int = 0, right: int = 0) -> Tensor:
    """Drop the margin, after moving the view `down` and `right`."""
    return trim(trim(padded, -2, margin, down), -1, margin, right)


def trim(padded: Tensor, dim: int, margin: int, shift: int) -> Tensor:
    return padded.narrow(dim, margin + shift, padded.shape[dim] - 2 * margin)


def box_sum(padded: Tensor, window: int) -> Tensor:
    """Sum every whole window; each side shrinks by `window` − 1."""
    return run_sum(run_sum(padded, -2, window), -1, window)


def weighted_sum(padded: Tensor, taps: Tensor) -> Tensor:
    """Sum as `box_sum` does, with the weights along `taps`' last axis applied down, then across."""
    radius = taps.shape[-1] // 2
    for dim in (-2, -1):
        total = torch.zeros_like(trim(padded, dim, radius, 0))
        for shift, tap in enumerate(taps.split(1, -1), -radius):
            total.addcmul_(trim(padded, dim, radius, shift), tap)
        padded = total
    return padded


def run_sum(values: Tensor, dim: int, length: int) -> Tensor:
    """Sum each run of `length` neighbours, by doubling.

    A running or cumulative sum would carry a bright target's rounding error along the row.
    """
    if length == 1:
        return values
    size = values.shape[dim] - length + 1
    half = length // 2
    halves = run_sum(values, dim, half)
    total = halves.narrow(dim, 0, size) + halves.narrow(dim, half, size)
    return total.add_(values.narrow(dim, length - 1, size)) if length % 2 else total
