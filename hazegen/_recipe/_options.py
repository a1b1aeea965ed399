"""Every option, once: a key in a recipe is the flag of the same name."""

from collections.abc import Mapping
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from hazegen.errors import InputError, _suggestion

from ._values import Bands, Names, Numbers, Span


def _option(default: Any, text: str, **limits: Any) -> Any:
    return Field(default, description=text, **limits)


class Options(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, ser_json_inf_nan="constants"
    )

    def __init__(self, **values: Any) -> None:
        known = type(self).model_fields
        for name in values:
            if name not in known:
                raise InputError(f"Unknown option {name!r}.{_suggestion(name, known)}")
            if isinstance(values[name], bool) and known[name].annotation is not bool:
                raise InputError(f"Bad {name} {values[name]}. {known[name].description}")
        try:
            super().__init__(**values)
        except ValidationError as error:
            raise InputError(_explain(error, values, known)) from None

    def changed(self, group: type["Options"]) -> list[str]:
        """The options of `group` that differ from their defaults."""
        fields = group.model_fields
        return [name for name in fields if getattr(self, name) != fields[name].default]


def _explain(error: ValidationError, values: Mapping[str, Any], known: Mapping[str, Any]) -> str:
    first = error.errors()[0]
    cause = first["msg"].removeprefix("Value error, ").rstrip(".")
    if not first["loc"]:
        return f"{cause}."
    name = str(first["loc"][0])
    return f"Bad {name} {values[name]!r}: {cause[0].lower()}{cause[1:]}. {known[name].description}"


class ReadOptions(Options):
    """Reading"""

    bands: Bands | None = _option(
        None, "Bands to read, by name or from 1: B04,B03,B02 or 2-7. In generate, auto:K picks K."
    )
    rgb_bands: Bands | None = _option(None, "The file's red, green and blue bands, for HDE.")
    sensor: str | None = _option(
        None, "A preset: sentinel2, sentinel2-offset, landsat-l1, landsat-l2 or naip."
    )
    scale: Numbers | None = _option(None, "Pixel = stored x scale + offset; one, or one per band.")
    offset: Numbers | None = _option(None, "Added after scaling; one, or one per band.")
    nodata: float | None = _option(None, "The stored value of missing pixels.", allow_inf_nan=True)
    channels: Literal["first", "last"] | None = _option(None, "Where a .npy file has its bands.")


class HazeOptions(Options):
    """Haze (a RANGE is one number, or low,high)"""

    density: Span | None = _option(None, "Draw the density from this, and do not solve for it.")
    haze_model: Literal["fft", "zhu", "ngo"] = _option("fft", "The paper's field, or a baseline.")
    cirrus: str | None = _option(None, "A one-band image of real cirrus to use as the field.")
    factor: Span = _option((2.0, 2.0), "The field's spectral slope: 0 is white, 2 cloud-like.")
    periodic: bool = _option(True, "Whether the field wraps round at the edges.")
    cloud_size: Span | None = _option(None, "The width of a cloud, in pixels.")
    cloud_size_m: Span | None = _option(None, "The width of a cloud, in metres.")
    pixel_size: float | None = _option(None, "Metres per pixel, if not georeferenced.", gt=0)
    airlight: Span | Literal["scene"] | None = _option(
        None, "A range (by default 0.8,1), or 'scene' to estimate it for each band."
    )
    tint: Numbers | None = _option(None, "A factor on the airlight for each band.")
    tint_jitter: float = _option(0.0, "Lower each band's airlight by up to this share.")
    spectral_law: Literal["grey", "angstrom", "rs-haze"] = _option(
        "grey", "How transmission depends on wavelength."
    )
    angstrom: Span = _option((1.0, 1.0), "The exponent of the angstrom law.")
    wavelengths: Numbers | None = _option(None, "Band centres in micrometres, if not known.")
    transmission_range: Span = _option((0.0, 1.0), "The lowest and highest transmission.")
    clear_fraction: Span | None = _option(None, "The share of the sky that has no cloud.")
    shadow: Span | None = _option(None, "The share of the light that an opaque cloud takes.")
    shadow_offset: Span = _option((10.0, 40.0), "Pixels from a cloud to its shadow.")
    misregistration: float = _option(0.0, "The cloud's largest shift in a band, in pixels.")
    blur: float = _option(0.0, "Sigma, in pixels, of the blur of the ground under cloud.")
    noise: Span | None = _option(None, "Standard deviation of sensor noise.")
    shot_noise: Span | None = _option(None, "Variance of sensor noise per unit of brightness.")
    jpeg_quality: Span | None = _option(None, "JPEG coding after the haze, from 1 to 100.")
    strata: Literal["hde", "transmission"] = _option("hde", "What a level is judged by.")
    limits: Numbers | None = _option(None, "The three limits between the four levels.")

    @model_validator(mode="after")
    def _check_haze(self) -> Self:
        changed = self.changed(HazeOptions)
        for name, needed, present in (
            ("angstrom", 'spectral_law "angstrom"', self.spectral_law == "angstrom"),
            ("wavelengths", "a spectral_law", self.spectral_law != "grey"),
            ("shadow_offset", "shadow", self.shadow is not None),
            ("pixel_size", "cloud_size_m", self.cloud_size_m is not None),
        ):
            if name in changed and not present:
                raise ValueError(f"{name} has no effect without {needed}; give both or neither")
        for one, other in (("cloud_size", "cloud_size_m"), ("cirrus", "haze_model")):
            if one in changed and other in changed:
                raise ValueError(f"Give {one} or {other}, not both")
        return self


class SpeckleOptions(Options):
    """Speckle"""

    domain: Literal["intensity", "amplitude", "db"] = _option("intensity", "What the pixels hold.")
    looks: Numbers | None = _option(
        None, "Looks of Gamma speckle. In generate each is a level; by default 1,2,4."
    )
    variance: Numbers | None = _option(None, "In place of looks: variances of uniform speckle.")
    log_sigma: Numbers | None = _option(None, "In place of looks: sigmas of log-Gaussian noise.")
    outliers: float = _option(0.02, "With log_sigma: the share of salt and pepper.")
    outlier_db: float = _option(20.0, "With log_sigma: the size of an outlier, in dB.")
    correlation: Span = _option((0.0, 0.0), "Correlation of adjacent pixels' Gamma speckle.")

    @model_validator(mode="after")
    def _check_speckle(self) -> Self:
        changed = set(self.changed(SpeckleOptions))
        models = ({"looks", "correlation"}, {"variance"}, {"log_sigma", "outliers", "outlier_db"})
        used = [min(model & changed) for model in models if model & changed]
        if len(used) > 1:
            raise ValueError(
                f"{used[0]} and {used[1]} belong to different speckle models; drop one"
            )
        if changed & models[2] and self.log_sigma is None:
            raise ValueError(f"{used[0]} has no effect without log_sigma; give both or neither")
        if self.variance is not None and self.domain == "db":
            raise ValueError("Uniform speckle is not defined in dB; use looks, or a linear image")
        if () in (self.looks, self.variance, self.log_sigma):
            raise ValueError("looks, variance and log_sigma take one or more numbers")
        return self


class DatasetOptions(Options):
    """Dataset"""

    degradation: Literal["haze", "speckle"] = _option("haze", "What to add to the sources.")
    samples: int = _option(1000, "The number of pairs, over all splits.", ge=1)
    tile: int = _option(256, "The side of a sample, in pixels.", ge=1)
    seed: int = _option(0, "The same seed, options and sources give the same file.", ge=0)
    splits: Numbers = _option((0.8, 0.1, 0.1), "The shares of train, val and test.")
    max_nodata: float = _option(0.1, "Skip tiles with a larger share of nodata.", ge=0, le=1)
    masks: str | None = _option(None, "A folder of label images, named as the sources, to store.")
    compression: Literal["none", "lzf", "gzip"] = _option("none", "Compression of the pixels.")
    keep_shards: bool = _option(False, "Keep the shards in a folder, behind a small index file.")
    shard_size: int | None = _option(None, "Samples in a shard; the arrays do not change.", ge=1)


class HazeDatasetOptions(Options):
    """Haze datasets"""

    levels: Names = _option(
        ("thin", "moderate", "dense"), "The levels to fill equally; haze-free can be added."
    )
    max_hde_clean: float | None = _option(None, "Skip tiles whose own HDE is higher.", gt=0, le=1)
    cloud_mask: bool = _option(False, "Store a clear/thin/thick/shadow mask.")


class SpeckleDatasetOptions(Options):
    """Speckle datasets"""

    complex: bool = _option(False, "Also store the complex single-look image.")
    second_draw: bool = _option(False, "Also store a second, independent speckle draw.")
    water_labels: bool = _option(False, "Store the water mask and line found on the clean tile.")


class Recipe(
    SpeckleDatasetOptions,
    SpeckleOptions,
    HazeDatasetOptions,
    HazeOptions,
    ReadOptions,
    DatasetOptions,
):
    """Every option of `generate`, named as the flags of `hazegen generate`. Bands count from 1.

    Example:
        >>> Recipe(samples=600, levels="thin,dense").levels
        ('thin', 'dense')
    """

    @model_validator(mode="after")
    def _check_recipe(self) -> Self:
        groups: dict[str, tuple[type[Options], ...]] = {
            "haze": (HazeOptions, HazeDatasetOptions),
            "speckle": (SpeckleOptions, SpeckleDatasetOptions),
        }
        del groups[self.degradation]
        for other, (first, second) in groups.items():
            if stray := self.changed(first) + self.changed(second):
                raise ValueError(
                    f"{stray[0]} is an option of {other}; drop it, or use --degradation {other}"
                )
        if len(self.splits) != 3 or min(self.splits) < 0 or not sum(self.splits):
            raise ValueError(f"splits takes three shares, such as 80,10,10; got {self.splits}")
        for name in ("levels", "looks", "variance", "log_sigma"):
            values = getattr(self, name)
            if values is not None and not 0 < len(values) == len(set(values)):
                raise ValueError(f"{name} needs one or more values, each once; got {values}")
        if self.density is not None and "levels" in self.changed(HazeDatasetOptions):
            raise ValueError("Give density or levels, not both: a level sets its own density")
        if self.complex and (self.variance or self.log_sigma):
            raise ValueError("complex needs Gamma speckle; leave out variance and log_sigma")
        return self
