"""Recipes fitted to real imagery, with no pairs."""

from ._fit import Fit, fit

__all__ = ["Fit", "fit"]
