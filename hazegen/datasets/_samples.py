"""Nodata in a sample: zeros and a "valid" mask, because NaN would poison a loss."""

from typing import Any

import torch

from hazegen._core.tensors import may_hold_nodata

PICTURES = ("clean", "degraded", "degraded2")


def without_nan(sample: dict[str, Any]) -> dict[str, Any]:
    clean = sample["clean"]
    if not may_hold_nodata(clean):
        return sample | {"valid": torch.ones_like(clean[:1], dtype=torch.bool)}
    return zero_nodata(sample | {"valid": ~clean.isnan().any(0, keepdim=True)})


def zero_nodata(sample: dict[str, Any]) -> dict[str, Any]:
    for name in (*PICTURES, "slc", "slc2"):
        if name in sample:
            sample[name] = torch.where(sample["valid"], sample[name], 0)
    return sample
