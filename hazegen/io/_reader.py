"""Opening an image file and reading it as tensors."""

import hashlib
import math
import os
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple, Self, get_args

import numpy as np
import torch
from torch import Tensor

from hazegen._core.checks import check_choice
from hazegen.errors import HazegenWarning, InputError, ScaleError
from hazegen.io._alpha import find_alpha
from hazegen.io._arrays import ComplexPlanes, holds_complex_planes
from hazegen.io._bands import BandChoice, Selection, select_bands
from hazegen.io._formats import open_source
from hazegen.io._geo import ground_area
from hazegen.io._info import Channels, Domain, ImageInfo, Storage, Window
from hazegen.io._source import check_window, reading
from hazegen.io._stored import StoredBands, storable
from hazegen.io._units import PerBand, Units, check_sar_values, choose_units, to_pixels
from hazegen.options.sensors import SENSORS


class Image(NamedTuple):
    """Float32 (C, H, W) `pixels`, NaN wherever the bool (H, W) `valid` is False, and `info`."""

    pixels: Tensor
    valid: Tensor
    info: ImageInfo


class ImageReader:
    """An open image, made by `open_image`. Use one per thread; forked processes may share it."""

    def __init__(self, bands: StoredBands, info: ImageInfo) -> None:
        self.info = info
        self._bands = bands
        self._closed = False

    @property
    def resident_bytes(self) -> int:
        """The memory that a whole-decoded image holds from its first read; 0 if read by window."""
        return 0 if self._closed else self._bands.source.resident_bytes

    def read(self, window: Window | None = None) -> Tensor:
        """Return float32 (C, H, W) pixels, NaN in every band where there is no data.

        Args:
            window: (top, left, height, width), inside the image; by default all of it.
        """
        info = self.info
        stored, valid = self._read_stored(check_window(window, info.height, info.width, info.path))
        pixels = to_pixels(stored, info.scale, info.offset, info.domain)
        if stored.dtype.kind in "fc":
            valid &= np.isfinite(pixels).all(0)
        if not valid.all():
            np.copyto(pixels, np.nan, where=~valid)
        return torch.from_numpy(pixels)

    def digest(self) -> str:
        """Return a SHA-256 of the selected stored pixels, their type, shape and mask.

        The file format, the scale, and whatever lies under the mask make no difference.
        """
        info = self.info
        values = hashlib.sha256(f"{info.dtype} {info.bands} {info.height} {info.width}".encode())
        mask = hashlib.sha256()
        for window in self._bands.source.strips():
            stored, valid = self._read_stored(window)
            if not valid.all():
                np.copyto(stored, stored.dtype.type(0), where=~valid)
            # Row by row, so that the height of a strip does not matter.
            values.update(
                np.ascontiguousarray(stored.swapaxes(0, 1), stored.dtype.newbyteorder("<")).data
            )
            mask.update(np.packbits(valid, axis=1).data)
        values.update(mask.digest())
        return values.hexdigest()

    def _read_stored(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        if self._closed:
            raise InputError(f"The reader of {self.info.path} is closed; open the image again.")
        with reading(self.info.path):
            return self._bands.read(window)

    def close(self) -> None:
        """Release the file and any decoded pixels."""
        self._closed = True
        self._bands.source.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def open_image(
    path: str | os.PathLike[str],
    *,
    bands: BandChoice | None = None,
    rgb_bands: BandChoice | None = None,
    scale: PerBand | None = None,
    offset: PerBand | None = None,
    sensor: str | None = None,
    nodata: float | None = None,
    domain: Domain | None = None,
    channels: Channels | None = None,
    alpha: bool | None = None,
) -> ImageReader:
    """Open an image for reading by window, as pixels = stored · scale + offset.

    A scale that had to be guessed is recorded in `info.ambiguity`, and not warned of.

    Args:
        path: A TIFF, JPEG 2000, PNG, JPEG, WebP, BMP, GIF or .npy file.
        bands: The bands to read, by zero-based position or by name, such as "B04".
        rgb_bands: The red, green and blue bands of the file, given like `bands`.
        scale: One number, or one per selected band. Overrides the preset and the file.
        offset: Added after scaling; given like `scale`.
        sensor: A name in `SENSORS`, for its scale, offset, band names and fill value.
        nodata: The stored value of missing pixels. Overrides the file and the preset.
        domain: Declares the file to be SAR in this domain. Complex data is converted to it.
        channels: Where a 3-D .npy array has its bands; by default judged from its shape.
        alpha: Whether a band tagged alpha is transparency; by default judged from its values.

    Raises:
        ImageFileError: If the file is missing, damaged, not an image or too large to decode.
        ScaleError: If its values contradict `sensor` or `domain`.
    """
    for name, value, choices in (
        ("sensor", sensor, tuple(SENSORS)),
        ("domain", domain, get_args(Domain)),
        ("channels", channels, get_args(Channels)),
    ):
        if value is not None:
            check_choice(name, value, choices)
    if sensor and domain:
        raise InputError("--sensor is for optical images and --domain for SAR; give only one.")
    path, preset = Path(path), SENSORS[sensor] if sensor else None
    source = open_source(path, channels=channels)
    with reading(path), ExitStack() as on_failure:
        on_failure.callback(source.close)
        if domain and holds_complex_planes(source):
            source = ComplexPlanes(source)
        if source.dtype.kind == "c":
            domain = domain or "amplitude"

        wants_last_band = isinstance(bands, list | tuple | range) and source.count - 1 in bands
        if alpha is None and (wants_last_band or (sensor == "naip" and source.count == 4)):
            alpha = False
        alpha_band = None if alpha is False else find_alpha(source, trust_tag=bool(alpha))
        count = source.count - (alpha_band is not None)
        selection = select_bands(source, count, bands, rgb_bands, preset)
        if preset and scale is None and set(selection.names) & set(preset.thermal):
            raise ScaleError(
                f"The thermal bands of {path} ({', '.join(preset.thermal)}) are not reflectance. "
                "Leave them out of --bands, or give their --scale and --offset."
            )

        if nodata is None:
            nodata = source.nodata if source.nodata is not None or not preset else preset.nodata
        stored = StoredBands(source, selection.indices, alpha_band, storable(nodata, source.dtype))
        units = choose_units(stored, scale, offset, preset, domain)
        if domain:
            check_sar_values(stored, units, domain)
        reader = ImageReader(stored, _describe(stored, selection, units, domain))
        on_failure.pop_all()
    return reader


def read_image(
    path: str | os.PathLike[str],
    *,
    window: Window | None = None,
    bands: BandChoice | None = None,
    rgb_bands: BandChoice | None = None,
    scale: PerBand | None = None,
    offset: PerBand | None = None,
    sensor: str | None = None,
    nodata: float | None = None,
    domain: Domain | None = None,
    channels: Channels | None = None,
    alpha: bool | None = None,
) -> Image:
    """Read an image, or its `window` (top, left, height, width), with `open_image`'s options.

    `info` describes the whole file. A scale that had to be guessed gives a `HazegenWarning`.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     np.save(f"{folder}/scene.npy", np.full((32, 48, 4), 2500, np.uint16))
        ...     image = read_image(f"{folder}/scene.npy", sensor="sentinel2")
        >>> image.pixels.shape, image.pixels.max().item(), image.info.band_names
        (torch.Size([4, 32, 48]), 0.25, ('B02', 'B03', 'B04', 'B08'))
    """
    with open_image(
        path,
        bands=bands,
        rgb_bands=rgb_bands,
        scale=scale,
        offset=offset,
        sensor=sensor,
        nodata=nodata,
        domain=domain,
        channels=channels,
        alpha=alpha,
    ) as reader:
        pixels = reader.read(window)
    if reader.info.ambiguity:
        warnings.warn(reader.info.ambiguity, HazegenWarning, stacklevel=2)
    return Image(pixels, ~pixels[0].isnan(), reader.info)


def _describe(
    stored: StoredBands, selection: Selection, units: Units, domain: Domain | None
) -> ImageInfo:
    source = stored.source
    area = ground_area(source.crs, source.transform, source.gcps, source.height, source.width)

    def selected(values: tuple) -> tuple:
        return tuple(values[index] for index in selection.indices) if values else ()

    return ImageInfo(
        path=source.path,
        height=source.height,
        width=source.width,
        bands=len(selection.indices),
        band_indices=selection.indices,
        band_names=selection.names,
        dtype=source.dtype.name,
        scale=units.scale,
        offset=units.offset,
        nodata=stored.nodata,
        eight_bit=source.dtype == np.uint8
        and set(units.scale) == {1 / 255}
        and not any(units.offset),
        has_mask=stored.has_mask,
        crs=source.crs,
        transform=source.transform,
        gcps=source.gcps,
        pixel_size=math.sqrt(area) if area else None,
        wavelengths=selection.wavelengths,
        rgb_bands=selection.rgb,
        linear=units.linear,
        domain=domain,
        ambiguity=units.ambiguity,
        storage=Storage(
            colors=selected(source.colors),
            descriptions=selected(source.descriptions),
            scale_tags=selected(source.scales),
            offset_tags=selected(source.offsets),
            tags=source.tags,
            rpcs=source.rpcs,
            alpha_band=stored.alpha_band,
            channels=source.channels,
        ),
    )
