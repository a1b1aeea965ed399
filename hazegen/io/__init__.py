"""Files to tensors and back: bands, scaling, nodata and georeferencing."""

from hazegen.io._find import ImageFiles, find_images
from hazegen.io._geo import pixel_area
from hazegen.io._info import ControlPoint, ImageInfo
from hazegen.io._labels import read_mask, write_lines, write_mask
from hazegen.io._reader import Image, ImageReader, open_image, read_image
from hazegen.io._source import MAX_DECODED_PIXELS
from hazegen.io._writer import ImageWriter, create_image, write_image
from hazegen.options.sensors import SENSORS, Sensor

__all__ = [
    "MAX_DECODED_PIXELS",
    "SENSORS",
    "ControlPoint",
    "Image",
    "ImageFiles",
    "ImageInfo",
    "ImageReader",
    "ImageWriter",
    "Sensor",
    "create_image",
    "find_images",
    "open_image",
    "pixel_area",
    "read_image",
    "read_mask",
    "write_image",
    "write_lines",
    "write_mask",
]
