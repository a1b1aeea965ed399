"""From options to the arguments of `io`, and to transforms."""

from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

from torch import Tensor

from hazegen import io
from hazegen import transforms as T
from hazegen._recipe import HazeOptions, ReadOptions, SpeckleOptions
from hazegen.errors import InputError, ScaleError
from hazegen.transforms._images import BRIGHTEST_MEAN

_SAME_NAME = (
    "tint", "tint_jitter", "transmission_range", "clear_fraction", "shadow", "shadow_offset",
    "misregistration", "blur", "noise", "shot_noise", "jpeg_quality", "strata", "limits",
)  # fmt: skip


def read_arguments(options: ReadOptions, domain: str | None = None) -> dict[str, Any]:
    """Keywords for `io.open_image`. A sensor preset means optical data, which has no domain."""
    arguments = {name: getattr(options, name) for name in ReadOptions.model_fields}
    for name in ("bands", "rgb_bands"):
        if arguments[name] is not None:
            arguments[name] = [b - 1 if isinstance(b, int) else b for b in arguments[name]]
    return arguments | {"domain": None if options.sensor else domain}


def hde_arguments(info: io.ImageInfo) -> dict[str, Any]:
    if info.rgb_bands is None and info.bands not in (1, 3):
        raise InputError(
            f"HDE scores red, green and blue, and it is not known which of the {info.bands} bands "
            f"of {info.path} those are. Name them with --rgb-bands, or give --sensor."
        )
    return {"rgb_bands": info.rgb_bands, "gamma": display_gamma(info)}


def display_gamma(info: io.ImageInfo) -> float:
    return 2.2 if info.linear else 1.0


def check_optical(pixels: Tensor, info: io.ImageInfo) -> None:
    """Airlight and HDE take 1 for white, so a scale far from that gives nonsense."""
    if info.domain:
        raise InputError(f"{info.path} holds complex SAR data; haze is for optical images.")
    typical = pixels.nanmean().item()
    if typical > BRIGHTEST_MEAN or typical < -0.5:
        raise ScaleError(
            f"{info.path} averages {typical:.4g} after scaling, but haze needs values from about "
            "0 to 1; give --scale and --offset to bring it there."
        )


def make_haze(options: HazeOptions, info: io.ImageInfo | None, **extra: Any) -> T.RandomHaze:
    """The transform for one image. Without `info`, it serves only to check the options."""
    arguments = {name: getattr(options, name) for name in _SAME_NAME}
    changed = options.changed(HazeOptions)
    for name in ("density", "airlight", "factor", "periodic", "cloud_size"):
        if name in changed:
            arguments[name] = getattr(options, name)
    if options.cloud_size_m is not None:
        metres = options.pixel_size or (_pixel_size(info) if info else 1)
        arguments["cloud_size"] = tuple(size / metres for size in options.cloud_size_m)
    if options.spectral_law != "grey":
        arguments["wavelengths"] = options.wavelengths or (_wavelengths(info) if info else "rgb")
        arguments["angstrom"] = options.angstrom if options.spectral_law == "angstrom" else None
    arguments |= extra
    if options.cirrus is not None:
        path = Path(options.cirrus)
        return T.RandomCirrusHaze(_read_cirrus(path, file_stamp(path)), **arguments)
    if options.haze_model == "fft":
        return T.RandomHaze(**arguments)
    return T.RandomDepthHaze(depth=options.haze_model, **arguments)


def speckle_levels(
    options: SpeckleOptions, usual_looks: Sequence[float]
) -> tuple[str, Sequence[float]]:
    """The parameter that sets the speckle's strength, and its values."""
    if options.variance is not None:
        return "variance", options.variance
    if options.log_sigma is not None:
        return "sigma", options.log_sigma
    return "looks", options.looks or usual_looks


def make_speckle(options: SpeckleOptions, strength: float, **extra: Any) -> T.Degradation:
    if options.variance is not None:
        return T.RandomUniformSpeckle(variance=strength, **extra)
    extra["domain"] = options.domain
    if options.log_sigma is not None:
        return T.RandomLogNoise(
            sigma=strength, outliers=options.outliers, outlier_db=options.outlier_db, **extra
        )
    return T.RandomSpeckle(looks=strength, correlation=options.correlation, **extra)


def file_stamp(path: Path) -> tuple[int, int]:
    """Size and time of change; zeros for a file that is gone."""
    try:
        status = path.stat()
    except OSError:
        return 0, 0
    return status.st_size, int(status.st_mtime)


@lru_cache(maxsize=1)
def _read_cirrus(path: Path, stamp: tuple[int, int]) -> Tensor:
    with io.open_image(path, scale=1) as reader:
        if reader.info.bands != 1:
            raise InputError(f"--cirrus takes one band, but {path} has {reader.info.bands}.")
        band = reader.read()
    # Landsat's files mark their margin with untagged zeros, far below any real value.
    return band.masked_fill(band == 0, float("nan")) if reader.info.dtype == "uint16" else band


def _pixel_size(info: io.ImageInfo) -> float:
    if info.pixel_size is None:
        raise InputError(
            f"{info.path} is not georeferenced, so --cloud-size-m needs --pixel-size; "
            "or give --cloud-size in pixels."
        )
    return info.pixel_size


def _wavelengths(info: io.ImageInfo) -> tuple[float, ...]:
    if info.wavelengths is None:
        raise InputError(
            f"--spectral-law needs the wavelength of each band of {info.path}; "
            "give --sensor or --wavelengths."
        )
    return info.wavelengths
