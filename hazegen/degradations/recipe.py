"""All the options of a dataset, whatever its kind."""

import warnings
from typing import TYPE_CHECKING, Any, Self

from pydantic import model_validator

from hazegen.errors import HazegenWarning, InputError
from hazegen.options import (
    DatasetOptions,
    HazeDatasetOptions,
    HazeOptions,
    Options,
    ReadOptions,
    SpeckleDatasetOptions,
    SpeckleOptions,
    declarations,
)

if TYPE_CHECKING:
    from hazegen.io import ImageInfo
    from hazegen.transforms import Degradation

# The first group of each concerns datasets alone.
OPTIONS_OF_KIND: dict[str, tuple[type[Options], ...]] = {
    "haze": (HazeDatasetOptions, HazeOptions),
    "speckle": (SpeckleDatasetOptions, SpeckleOptions),
}


class Recipe(
    SpeckleDatasetOptions,
    SpeckleOptions,
    HazeDatasetOptions,
    HazeOptions,
    ReadOptions,
    DatasetOptions,
):
    """Every option of `generate`, named as the flags of `hazegen generate`. Bands count from 1.

    Examples:
        >>> Recipe(samples=600, levels="thin,dense").levels
        ('thin', 'dense')
    """

    def transform(self, like: "ImageInfo | None" = None) -> "Degradation":
        """The recipe's degradation, for use on the fly. Each item draws one of its levels.

        Args:
            like: The `info` of a source, for its bands and pixel size. Without it they follow from
                the recipe, and the images are taken for RGB or a usual stack of its sensor.

        Examples:
            >>> Recipe(degradation="speckle", looks="1,4").transform().looks
            OneOf(1.0, 4.0)
        """
        from .kinds import kind_of

        return kind_of(self).any_level(like)

    def options_of(self, kind: str) -> list[str]:
        """The options of a kind that differ from their defaults."""
        return [name for group in OPTIONS_OF_KIND[kind] for name in self.changed(group)]

    @model_validator(mode="after")
    def _check_recipe(self) -> Self:
        for other in OPTIONS_OF_KIND.keys() - {self.degradation}:
            if stray := self.options_of(other):
                raise ValueError(
                    f"{stray[0]} is an option of {other}; drop it, or use --degradation {other}"
                )
        for name in ("levels", "looks", "variance", "log_sigma"):
            values = getattr(self, name)
            if values is not None and not 0 < len(values) == len(set(values)):
                raise ValueError(f"{name} needs one or more values, each once; got {values}")
        if self.density is not None and "levels" in self.changed(HazeDatasetOptions):
            raise ValueError("Give density or levels, not both: a level sets its own density")
        if self.complex and (self.variance or self.log_sigma):
            raise ValueError("complex needs Gamma speckle; leave out variance and log_sigma")
        return self


PATH_OPTIONS = [name for name, declared in declarations(Recipe).items() if declared.option.path]


def recipe_of(kind: str, values: dict[str, Any]) -> Recipe:
    """The recipe for whole scenes, which takes a kind's own options and those of reading."""
    if values.get("custom"):
        raise InputError(f"The recipe is for your own degradation, {values['custom']}, not {kind}.")
    if values.get("degradation", kind) != kind:
        warnings.warn(
            f"The recipe is for {values['degradation']}, so only its reading options apply.",
            HazegenWarning,
            stacklevel=1,
        )
    wanted: list[type[Options]] = [ReadOptions, *OPTIONS_OF_KIND[kind][1:]]
    groups = [group.among(values) for group in wanted]
    checked = {name: value for group in groups for name, value in group}
    return Recipe.model_construct(set(values) & set(checked), degradation=kind, **checked)
