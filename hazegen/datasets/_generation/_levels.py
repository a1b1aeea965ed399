"""The strata of a recipe, and the transform for each."""

from typing import NamedTuple, Self

from hazegen import io
from hazegen._recipe import Recipe
from hazegen.metrics import HAZE_LEVELS
from hazegen.transforms import Degradation
from hazegen.transforms._targets import Strata, level_indices

from .._degradations import hde_arguments, make_haze, make_speckle, speckle_levels

_USUAL_LOOKS = (1.0, 2.0, 4.0)


class Levels(NamedTuple):
    strata: str
    limits: tuple[float, ...]
    """For haze the limits between the levels, and for speckle the value of each."""
    names: tuple[str, ...]
    balanced: tuple[int, ...]
    """The levels that are filled equally; none when the density is drawn freely."""

    @classmethod
    def of(cls, recipe: Recipe) -> Self:
        if recipe.degradation == "haze":
            balanced = () if recipe.density else tuple(sorted(level_indices(recipe.levels)))
            limits = Strata(recipe.strata, recipe.limits).limits
            return cls(recipe.strata, limits, HAZE_LEVELS, balanced)
        name, values = speckle_levels(recipe, (1.0,) if recipe.complex else _USUAL_LOOKS)
        names = tuple(f"{name}={value:g}" for value in values)
        return cls(name, tuple(values), names, tuple(range(len(values))))


def degradation_for(recipe: Recipe, level: int | None, info: io.ImageInfo | None) -> Degradation:
    if recipe.degradation == "haze":
        scoring = hde_arguments(info) if info else {}
        return make_haze(recipe, info, level=level, cloud_mask=recipe.cloud_mask, **scoring)
    extra = {"complex": True} if recipe.complex else {}
    strength = Levels.of(recipe).limits[level or 0]
    return make_speckle(recipe, strength, second_draw=recipe.second_draw, **extra)


def check_recipe(recipe: Recipe) -> None:
    """Refuse bad values before any source is read."""
    for level in Levels.of(recipe).balanced or [None]:
        degradation_for(recipe, level, None)
