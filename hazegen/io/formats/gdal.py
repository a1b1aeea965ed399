"""Rasters that GDAL reads by window."""

import os
import re
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.windows
from rasterio.enums import MaskFlags
from rasterio.errors import NotGeoreferencedWarning

from hazegen._core.types import Window
from hazegen._core.warning import ignoring
from hazegen.errors import ImageFileError
from hazegen.io.formats.band_tags import read_band_tags
from hazegen.io.formats.base import (
    COSTLY_BLOCK,
    MAX_DECODED_PIXELS,
    RGB,
    RasterSource,
    reading,
    slices,
    too_large,
)
from hazegen.io.info import ControlPoint

# GDAL's own default is 5 % of the machine's memory, in every process.
_CACHE_BYTES = 256 << 20
TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


class _Settings(threading.local):
    are_in_force = False


_SETTINGS = _Settings()


@contextmanager
def gdal_settings(cache_bytes: int = _CACHE_BYTES, **options: Any) -> Iterator[None]:
    """Bound GDAL's block cache, and make it report damage that it would paint over.

    A bound that is in force already stays.
    """
    if _SETTINGS.are_in_force and not options:  # Setting them takes as long as reading a chip.
        yield
        return
    outer = rasterio.env.getenv() if rasterio.env.hasenv() else {}
    if "GDAL_CACHEMAX" not in os.environ and "GDAL_CACHEMAX" not in outer:
        options["GDAL_CACHEMAX"] = cache_bytes
    with rasterio.Env(
        GDAL_DISABLE_READDIR_ON_OPEN=True,
        GDAL_ERROR_ON_LIBJPEG_WARNING=True,
        GDAL_PNG_WHOLE_IMAGE_OPTIM=False,
        GDAL_VRT_ENABLE_PYTHON="NO",
        CPL_VSIL_CURL_ALLOWED_FILENAME="none",
        CPL_VSIL_GZIP_WRITE_PROPERTIES=False,
        # A forked worker inherits GDAL's thread pool without its threads, and would wait for ever.
        GDAL_NUM_THREADS="1",
        **options,
    ):
        were_in_force = _SETTINGS.are_in_force
        _SETTINGS.are_in_force = True
        try:
            yield
        finally:
            _SETTINGS.are_in_force = were_in_force


def open_dataset(
    path: Path | str, mode: str = "r", *, page: int | None = None, **options: Any
) -> Any:
    """Open a dataset with GDAL, which is kept from opening any that was not asked for.

    This is the one way into GDAL. GDAL would open another dataset, with any driver, as this one's
    overviews or mask: a sidecar, or a file or URL that the metadata names. It does so on first use,
    so both are ruled out here.
    """
    # An absolute path cannot be mistaken for a URL or for one of GDAL's prefixes.
    name = path if isinstance(path, str) else path.absolute()
    if isinstance(path, Path) and mode == "r":
        _check_sidecars(path)
    if page is not None:
        name = f"GTIFF_DIR:{page + 1}:{name}"
    given = {key: value for key, value in options.items() if value is not None}
    with ignoring(NotGeoreferencedWarning):
        dataset = rasterio.open(name, mode, **given)
    if mode == "r" and (link := dataset.get_tag_item("OVERVIEW_FILE", "OVERVIEWS")) is not None:
        dataset.close()
        raise ImageFileError(
            f"The metadata of {Path(path).name} links to {link}, which hazegen does not follow; "
            "remove its .aux.xml, or copy the image with gdal_translate."
        )
    return dataset


def _check_sidecars(path: Path) -> None:
    for sidecar in _existing(str(path), (".msk", ".MSK", ".ovr", ".OVR")):
        if not _first_bytes(sidecar).startswith(TIFF_SIGNATURES):
            raise ImageFileError(f"{sidecar} is not a TIFF, as a sidecar must be; remove it.")
        open_dataset(sidecar, driver="GTiff").close()  # It may have links of its own.
    for name in (str(path).removesuffix(path.suffix), str(path)):
        for sidecar in _existing(name, (".aux", ".AUX")):
            # Text after ERDAS's signature would pass for another format.
            if re.match(rb"(?i)EHFA_HEADER_TAG[^\0]", _first_bytes(sidecar)):
                raise ImageFileError(f"{sidecar} is not an ERDAS file, as it claims; remove it.")


def _existing(name: str, endings: Sequence[str]) -> list[Path]:
    """List the files with this name and one of these endings, without the cost of pathlib."""
    return [Path(name + ending) for ending in endings if os.access(name + ending, os.F_OK)]


def _first_bytes(path: Path) -> bytes:
    if not path.is_file():
        return b""
    with path.open("rb") as file:
        return file.read(16)


def gdal_window(window: Window) -> rasterio.windows.Window:
    top, left, height, width = window
    return rasterio.windows.Window(left, top, width, height)


def copy_georeferencing(dataset: Any, source: RasterSource) -> None:
    points, crs = dataset.gcps
    if points and dataset.transform.is_identity:
        source.gcps = tuple(ControlPoint(p.row, p.col, p.x, p.y, p.z or 0.0) for p in points)
    else:
        crs = dataset.crs
        if not dataset.transform.is_identity:
            source.transform = tuple(dataset.transform)[:6]
    source.crs = crs.to_wkt() if crs else None
    source.rpcs = tuple(dataset.tags(ns="RPC").items())


class GdalSource(RasterSource):
    """A raster read by window. Unless `raw`, palettes and 1 to 7 bits are expanded to 8 bits."""

    def __init__(
        self,
        path: Path,
        driver: str,
        *,
        raw: bool,
        location: str | None = None,
        level: int | None = None,
    ) -> None:
        """Open a raster. `location` is GDAL's name for a part of a file; `level` is an overview."""
        self.path = path
        self._driver = driver
        self._location = location
        self._raw = raw
        self._level = level
        self._reduced: dict[int, RasterSource] = {}
        self._whole: tuple[tuple[int, ...], np.ndarray] | None = None
        self.parts: list[Path] = []
        with gdal_settings():
            self._open()
            try:
                self._describe(self._dataset, raw)
            except BaseException:
                self.close()
                raise

    def _open(self) -> None:
        self._dataset = open_dataset(
            self._location or self.path, driver=self._driver, overview_level=self._level
        )
        self._process = os.getpid()

    def _describe(self, dataset: Any, raw: bool) -> None:
        block_height, block_width = dataset.block_shapes[0]
        if block_height * block_width > MAX_DECODED_PIXELS:
            raise too_large(self.path)
        self.height = dataset.height
        self.width = dataset.width
        self.count = dataset.count
        self.dtype = np.dtype(dataset.dtypes[0].replace("complex_int16", "complex64"))
        self.colors = tuple(color.name for color in dataset.colorinterp)
        self.descriptions = tuple(text or "" for text in dataset.descriptions)
        self.scales = dataset.scales
        self.offsets = dataset.offsets
        self.nodata = dataset.nodata
        if len(set(map(str, dataset.nodatavals))) > 1:  # As text, since NaN differs from itself.
            self.nodata = None
            self.band_nodata = dataset.nodatavals
        self.tags = tuple(dataset.tags().items())
        self.pages = _stacked_pages(dataset) if self._driver == "GTiff" else 1
        self._block = (block_height, block_width)
        self.parts = [] if self._location else list(map(Path, dataset.files))
        read_band_tags(dataset, self)
        flags = dataset.mask_flag_enums[0]
        self._mask_band = MaskFlags.per_dataset in flags and MaskFlags.alpha not in flags
        self.has_mask = self._mask_band
        if self._mask_band and MaskFlags.nodata in flags:
            self.nodata = None  # A transparent colour, which the mask band already gives.
        copy_georeferencing(dataset, self)
        self._table = None if raw else _lookup_table(dataset)
        if self._table is not None:
            self._describe_expanded(self._table)

    def _describe_expanded(self, table: np.ndarray) -> None:
        """Describe what the lookup table gives, in place of the stored codes."""
        opacity = table[-1]
        if self.nodata is not None and 0 <= self.nodata < len(opacity):
            opacity[int(self.nodata)] = 0
        self.has_mask |= not opacity.all()
        self.dtype = np.dtype(np.uint8)
        self.nodata = None
        self.descriptions = self.scales = self.offsets = self.band_nodata = ()
        if len(table) == 4:  # The first band becomes red, green and blue.
            self.count += 2
            self.colors = (*RGB, *self.colors[1:])
        elif self.colors[0] == "palette":
            self.colors = ("gray", *self.colors[1:])

    @property
    def block(self) -> tuple[int, int]:
        return self._block

    @property
    def files(self) -> list[Path]:
        return [self.path, *self.parts]

    @property
    def is_costly(self) -> bool:
        is_packed = self._driver == "JP2OpenJPEG" or self._dataset.compression is not None
        return is_packed and self._block[0] * self._block[1] >= COSTLY_BLOCK

    def reduced(self, factor: int) -> RasterSource | None:
        """Return the coarsest JPEG 2000 overview that is reduced by at most `factor`, or None.

        JPEG 2000 holds every halving of itself. A TIFF's overviews may be stale.
        """
        if (
            self._driver != "JP2OpenJPEG"
            or self._level is not None
            or not self.is_costly
            or self._table is not None
        ):
            return None
        with self._handle() as dataset:
            levels = [level for level, each in enumerate(dataset.overviews(1)) if each <= factor]
        if not levels:
            return None
        coarsest = levels[-1]
        if coarsest not in self._reduced:
            self._reduced[coarsest] = GdalSource(
                self.path, self._driver, raw=self._raw, location=self._location, level=coarsest
            )
        return self._reduced[coarsest]

    @contextmanager
    def _handle(self) -> Iterator[Any]:
        with gdal_settings():
            if self._process != os.getpid():  # A forked worker must not share the file offset.
                self._open()
            yield self._dataset

    @property
    def is_plain_tiff(self) -> bool:
        """Whether its stored values are all that there is to read."""
        is_file = self._driver == "GTiff" and self._location is None
        return is_file and self._table is None and not self.has_mask

    def read(self, indices: Sequence[int], window: Window) -> np.ndarray:
        """Decode a window. A chip that was read whole is kept, as it is often read again."""
        if self._whole is not None and set(indices) <= set(self._whole[0]):
            kept, values = self._whole
            return values[[kept.index(index) for index in indices], *slices(window)]
        values = self._decode(indices, window)
        if self.is_chip and window == (0, 0, self.height, self.width):
            self._whole = tuple(indices), values.copy()
        return values

    def _decode(self, indices: Sequence[int], window: Window) -> np.ndarray:
        with reading(self.path), self._handle() as dataset:
            if self._table is None:
                return dataset.read([index + 1 for index in indices], window=gdal_window(window))
            codes = dataset.read(window=gdal_window(window))
            from_first_band = [row[codes[0]] for row in self._table[:-1]]
            # A palette is the first band's alone, whereas all bands have the same few bits.
            is_palette = dataset.colorinterp[0].name == "palette"
            others = codes[1:] if is_palette else self._table[0][codes[1:]]
            bands = [*from_first_band, *others]
            return np.stack([bands[index] for index in indices])

    def mask(self, window: Window) -> np.ndarray:
        valid = super().mask(window)
        with self._handle() as dataset:
            if self._mask_band:
                valid &= dataset.read_masks(1, window=gdal_window(window)) > 0
            if self._table is not None:
                valid &= (self._table[-1] > 0)[dataset.read(1, window=gdal_window(window))]
        return valid

    def close(self) -> None:
        for source in self._reduced.values():
            source.close()
        self._dataset.close()


class DescribedTiff(GdalSource):
    """A plain TIFF that was described before, so that only its values are wanted."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, "GTiff", raw=False)

    def _open(self) -> None:
        # Parsing the coordinate system takes half of the time of opening.
        self._dataset = open_dataset(self.path, driver="GTiff", GEOREF_SOURCES="NONE")
        self._process = os.getpid()

    def _describe(self, dataset: Any, raw: bool) -> None:
        self.height = dataset.height
        self.width = dataset.width
        self.count = dataset.count
        self.dtype = np.dtype(dataset.dtypes[0].replace("complex_int16", "complex64"))
        self._block = (self.height, self.width)
        self._mask_band = False
        self._table = None


def _stacked_pages(dataset: Any) -> int:
    """Count the pages of a TIFF that is a stack of equal grey pages; 1 for any other file."""
    entries = dataset.tags(ns="SUBDATASETS")
    sizes = [text.partition("(")[2] for key, text in entries.items() if key.endswith("_DESC")]
    is_grey = dataset.count == 1 and dataset.colorinterp[0].name != "palette"
    return len(sizes) if is_grey and len(set(sizes)) == 1 else 1


def _lookup_table(dataset: Any) -> np.ndarray | None:
    """Return rows of grey, or of red, green and blue, and then opacity, for each stored code."""
    dtype = dataset.dtypes[0]
    bits = int(dataset.tags(1, ns="IMAGE_STRUCTURE").get("NBITS", 8))
    if dataset.colorinterp[0].name == "palette" and dtype in ("uint8", "uint16"):
        table = np.zeros((4, np.iinfo(dtype).max + 1), np.uint8)
        table[3] = 255
        palette = dataset.colormap(1)
        table[:, list(palette)] = np.array(list(palette.values())).T
        # GDAL presents bilevel and white-is-zero TIFFs as palettes.
        is_grey = bits == 1 or "MINISWHITE" in dataset.tags(ns="IMAGE_STRUCTURE")
        return table[2:] if is_grey and (table[:3] == table[0]).all() else table
    if dtype == "uint8" and bits < 8:
        levels = np.rint(np.arange(256) * 255 / (2**bits - 1)).clip(0, 255)
        return np.stack([levels, np.full(256, 255)]).astype(np.uint8)
    return None
