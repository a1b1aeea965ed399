"""Speckle: its noise models, its measurement and its removal."""

from ._despeckle import despeckle
from ._estimation import estimate_looks, estimate_speckle_correlation
from ._fields import complex_speckle_field, log_noise_field, speckle_field, uniform_speckle_field
from ._noise import (
    add_complex_speckle,
    add_log_noise,
    add_speckle,
    add_uniform_speckle,
    apply_speckle,
)

__all__ = [
    "add_complex_speckle",
    "add_log_noise",
    "add_speckle",
    "add_uniform_speckle",
    "apply_speckle",
    "complex_speckle_field",
    "despeckle",
    "estimate_looks",
    "estimate_speckle_correlation",
    "log_noise_field",
    "speckle_field",
    "uniform_speckle_field",
]
