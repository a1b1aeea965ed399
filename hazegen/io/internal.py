"""What other packages of hazegen use of this one, beyond its public names."""

from hazegen.io._find import IMAGE_SUFFIXES
from hazegen.io._geo import to_longitude_latitude
from hazegen.io._info import Window
from hazegen.io._writer import plain_info

__all__ = ["IMAGE_SUFFIXES", "Window", "plain_info", "to_longitude_latitude"]
