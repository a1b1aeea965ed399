"""Choosing a decoder from a file's first bytes, since extensions are often wrong."""

from pathlib import Path

from hazegen.errors import ImageFileError
from hazegen.io._arrays import ArraySource
from hazegen.io._gdal import GdalSource
from hazegen.io._info import Channels
from hazegen.io._pages import PagedSource
from hazegen.io._pictures import PictureSource
from hazegen.io._source import Source, reading

_SIGNATURES = {
    "GTiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "JP2OpenJPEG": (b"\0\0\0\x0cjP  ", b"\xff\x4f\xff\x51"),
    "NPY": (b"\x93NUMPY",),
    "PNG": (b"\x89PNG",),
    "JPEG": (b"\xff\xd8\xff",),
    "WEBP": (b"RIFF",),
    "BMP": (b"BM",),
    "GIF": (b"GIF8",),
}
_PNG_DEPTH_BYTE = 24


def open_source(path: Path, *, channels: Channels | None = None, raw: bool = False) -> Source:
    """Open a file. With `raw`, palette indices and low-bit values stay as they are stored."""
    with reading(path):
        if not path.is_file():
            problem = "is not a file" if path.exists() else "does not exist"
            raise ImageFileError(f"{path} {problem}; give the path of one image.")
        with path.open("rb") as file:
            header = file.read(32)
        name = next((name for name, marks in _SIGNATURES.items() if header.startswith(marks)), None)
        if name is None:
            problem = "is not a TIFF, JPEG 2000, PNG, JPEG, WebP, BMP, GIF or .npy image"
            raise ImageFileError(
                f"{path} {problem if header else 'is empty'}; replace or remove it."
            )
        if name == "NPY":
            return ArraySource(path, channels=channels, raw=raw)
        if name in ("GTiff", "JP2OpenJPEG"):
            source = GdalSource(path, name, raw=raw)
            return source if source.pages == 1 else PagedSource(source, channels)
        bits = header[_PNG_DEPTH_BYTE] if name == "PNG" else 8
        return PictureSource(path, name, bits=bits, raw=raw)
