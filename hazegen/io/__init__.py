"""Files to tensors and back: bands, scaling, nodata and georeferencing."""

from hazegen.io.formats.base import MAX_DECODED_PIXELS
from hazegen.io.geo import pixel_area
from hazegen.io.info import ControlPoint, ImageInfo
from hazegen.io.labels import read_mask, write_lines, write_mask
from hazegen.io.reader import Image, ImageReader, open_image, read_image
from hazegen.io.sources.find import ImageFiles, find_images
from hazegen.io.writer import ImageWriter, create_image, write_image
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
