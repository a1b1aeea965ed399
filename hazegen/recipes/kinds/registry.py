"""The one place where a kind is found by its name."""

from collections.abc import Mapping
from typing import Any

from hazegen.options.recipe import RecipeOptions
from hazegen.recipes.kinds.base import Kind
from hazegen.recipes.kinds.custom import CustomKind, OwnDegradation
from hazegen.recipes.kinds.haze import HazeKind
from hazegen.recipes.kinds.speckle import LookPairsKind, SpeckleKind

KINDS: dict[str, type[Kind]] = {kind.name: kind for kind in (HazeKind, SpeckleKind)}


def kind_of(recipe: RecipeOptions, degradation: OwnDegradation | None = None) -> Kind:
    if degradation is not None or recipe.custom:
        return CustomKind(recipe, degradation)
    if recipe.target == "look-pairs":
        return LookPairsKind(recipe)
    return KINDS[recipe.degradation](recipe)


def stored_kind(recipe: Mapping[str, Any]) -> Kind:
    """Return the kind of a finished file, whose options are not judged again."""
    return kind_of(RecipeOptions.model_construct(**recipe))
