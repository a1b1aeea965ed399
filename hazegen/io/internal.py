"""What other packages of hazegen use of this one, beyond its public names."""

from hazegen.io._cache import Cache, stamp
from hazegen.io._find import IMAGE_SUFFIXES, find_scenes
from hazegen.io._geo import longitude_latitude, to_longitude_latitude
from hazegen.io._info import Window
from hazegen.io._labels import write_mask_rows
from hazegen.io._plan import is_writable
from hazegen.io._reader import Costs, open_file
from hazegen.io._regrid import same_crs
from hazegen.io._writer import plain_info

__all__ = [
    "IMAGE_SUFFIXES",
    "Cache",
    "Costs",
    "Window",
    "find_scenes",
    "is_writable",
    "longitude_latitude",
    "open_file",
    "plain_info",
    "same_crs",
    "stamp",
    "to_longitude_latitude",
    "write_mask_rows",
]
