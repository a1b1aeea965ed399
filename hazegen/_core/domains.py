"""Conversions between the three ways of storing SAR brightness."""

import math
from typing import Any, Literal, get_args

import torch
from torch import Tensor

from hazegen._core.checks import Unstated, check_choice
from hazegen.errors import ScaleError

Domain = Literal["intensity", "amplitude", "db"]
# torch 2.6 cannot compile get_args.
_DOMAINS = get_args(Domain)


def check_domain(domain: str) -> None:
    check_choice("domain", domain, _DOMAINS)


def to_intensity(image: Tensor, domain: Domain) -> Tensor:
    check_domain(domain)
    if domain == "db":
        return torch.exp(image * (math.log(10) / 10))
    return image.square() if domain == "amplitude" else image


def from_intensity(intensity: Tensor, domain: Domain) -> Tensor:
    check_domain(domain)
    if domain == "db":
        return 10 * torch.log10(intensity)
    return intensity.sqrt() if domain == "amplitude" else intensity


USUAL_DOMAIN: Any = Unstated("intensity")


def check_not_decibels(values: Tensor, domain: str, what: str, remedy: str) -> None:
    """Refuse dB passed as intensity or amplitude. `values` are a sample of the pixels."""
    values = values[values.isfinite()].double()
    if domain == "db" or len(values) == 0:
        return
    lowest, low, high = values.quantile(values.new_tensor([0.01, 0.05, 0.99])).tolist()
    # Noise subtraction leaves negative values too, but small ones beside the bright pixels.
    if low < -1 and -lowest > 0.5 * high:
        fill = f"; if {lowest:g} marks missing pixels, give it as nodata (--nodata)" * (
            lowest <= -999
        )
        raise ScaleError(
            f"{what} has values from {lowest:.4g} to {high:.4g}, which look like decibels: "
            f"{domain} is not negative. Use {remedy}{fill}."
        )
