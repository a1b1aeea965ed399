"""Seeded synthetic landscapes, for the demo and for tests."""

from ._scene import Landscape, synthetic_landscape

__all__ = ["Landscape", "synthetic_landscape"]
