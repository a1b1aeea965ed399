"""What every kind of degradation answers."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Generator, Tensor

from hazegen import io
from hazegen.errors import InputError
from hazegen.options.recipe import RecipeOptions
from hazegen.sample import Schema
from hazegen.spec import NO_CLAIM, Claim, PixelSpec
from hazegen.transforms import Degradation
from hazegen.transforms.inputs.containers import with_bands_first

Columns = dict[str, Tensor]


class Levels(NamedTuple):
    strata: str
    limits: tuple[float, ...]
    """For haze the limits between the levels, and for speckle the value of each."""
    names: tuple[str, ...]
    balanced: tuple[int, ...]
    """The levels that are filled equally; none when the strength is drawn freely."""


class Tolerated(str):
    """A fault of a sample that its recipe allows."""


class Kind(ABC):
    """A kind of degradation, with the options of one recipe."""

    name: ClassVar[str]
    adjective: ClassVar[str]
    """Names the folder of degraded images in an export."""
    keeps_eight_bits: ClassVar[bool] = False
    """Whether 8-bit sources give 8-bit pairs."""
    label_origins: ClassVar[Mapping[str, str]] = {"mask": "supplied by the user"}
    """What a file says of where its labels came from."""
    remedy_for_disorder: ClassVar[str] = ""
    """Ends the note that the levels do not order the samples by their change."""
    score_name: ClassVar[str] = ""
    score_columns: ClassVar[Mapping[str, str]] = {}
    """For each image that is scored, the column of its score."""

    def __init__(self, recipe: RecipeOptions) -> None:
        self.recipe = recipe

    @property
    @abstractmethod
    def levels(self) -> Levels: ...

    @property
    def domain(self) -> Claim:
        """The SAR domain in which sources are read; its value is None for optical ones."""
        return NO_CLAIM

    @abstractmethod
    def transform(self, level: int | None, info: io.ImageInfo | None) -> Any:
        """What degrades this source to this level."""

    @abstractmethod
    def random_level_transform(self, info: io.ImageInfo | None) -> Degradation:
        """A transform that draws the level of each item."""

    def bare_transform(
        self, like: io.ImageInfo | None, bands: Sequence[str] | None, full_scale: float | None
    ) -> Degradation:
        """Return `random_level_transform`, for tensors with these bands and this white."""
        transform = self.random_level_transform(like)
        if bands is not None or full_scale is not None:
            raise InputError(
                "Speckle works on any bands and any scale, so leave out bands and full_scale."
            )
        return transform

    # Checks, in the order of a run.

    def check_recipe(self) -> None:
        """Refuse bad options before any source is read."""
        self.random_level_transform(None)

    def check_source(self, info: io.ImageInfo) -> None:  # noqa: B027 (optional)
        """Refuse the run, if it cannot go on with this source and these options."""

    def check_pixels(self, pixels: Tensor, info: io.ImageInfo) -> None:  # noqa: B027
        """Refuse a source by its values."""

    def prepare(
        self, infos: Sequence[io.ImageInfo], tile: Tensor
    ) -> tuple[dict[str, str], list[str]]:
        """Check the sources together, given one of their tiles.

        Returns:
            Hashes of all else that the samples depend on, by name, and notes for the user.
        """
        return {}, []

    # Making samples.

    def max_clean_score(self, level: int | None) -> float:
        """The highest `clean_score` with which a tile can serve for this level."""
        return 1.0

    def clean_score(self, pixels: Tensor, info: io.ImageInfo) -> float:
        return 0.0

    def too_few_tiles_message(self, lowest: float) -> str:
        """Why too few tiles lie under the ceiling, given the lowest score of any."""
        return "Too few tiles suit this degradation."

    def survey(self, reader: io.ImageReader) -> float | None:
        """A number about the whole scene, which `labels` gets back."""
        return None

    def labels(self, pixels: Tensor, surveyed: float | None) -> Columns:
        return {}

    def sample(
        self,
        transform: Any,
        pixels: Tensor,
        info: io.ImageInfo,
        level: int | None,
        seed: int,
        eight_bit: bool,
    ) -> Columns | None:
        """The columns of one sample; None if this tile and seed do not give the level."""
        columns = degrade(transform, pixels, torch.Generator().manual_seed(seed), eight_bit)
        schema = Schema.of(columns)
        stored = {name: value for name, value in columns.items() if schema[name].is_stored}
        return stored if level is None else {"level": torch.tensor(level)} | stored

    # Stored samples, with images as floats.

    def weakest_first(self, levels: Levels) -> list[int]:
        """List the levels from the one that should change an image least."""
        return list(range(len(levels.names)))

    def faults(self, sample: Mapping[str, Any], levels: Levels, spec: PixelSpec) -> Iterator[str]:
        """What is untrue of a sample."""
        return iter(())


def degrade(
    transform: Degradation, pixels: Tensor, generator: Generator, eight_bit: bool
) -> Columns:
    """The record, with "clean" and "degraded". In 8 bits, levels are solved on rounded pixels."""
    clean, valid = _as_stored(pixels, eight_bit)
    degraded, record = transform.degrade(clean, generator=generator, valid=valid)
    return record | {"clean": clean, "degraded": degraded}


def drawn(transform: Degradation, pixels: Tensor, generator: Generator, eight_bit: bool) -> Columns:
    """The record that `degrade` gives, without the images."""
    clean, valid = _as_stored(pixels, eight_bit)
    return transform.record(clean, generator=generator, valid=valid)


def _as_stored(pixels: Tensor, eight_bit: bool) -> tuple[Tensor, Tensor | None]:
    """The clean image in the type of the file, and its valid pixels unless all are."""
    valid = ~pixels[:1].isnan()
    clean = pixels.nan_to_num().mul_(255).round_().byte() if eight_bit else pixels
    return with_bands_first(clean), None if valid.all() else valid


def as_pixels(image: Tensor, like: Tensor) -> Tensor:
    """A result of `degrade` as floats, with the nodata of `like`."""
    return image if image.is_floating_point() else torch.where(like.isnan(), torch.nan, image / 255)
