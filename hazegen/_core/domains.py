"""Conversions between the three ways of storing SAR brightness."""

import math
from typing import Literal, get_args

import torch
from torch import Tensor

from hazegen._core.checks import check_choice

Domain = Literal["intensity", "amplitude", "db"]


def check_domain(domain: str) -> None:
    check_choice("domain", domain, get_args(Domain))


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
