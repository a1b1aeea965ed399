"""The one place where a kind is found by its name."""

from collections.abc import Mapping
from typing import Any

from .custom import Custom, OwnDegradation
from .haze import Haze
from .kind import Kind
from .recipe import Recipe
from .speckle import Speckle

KINDS: dict[str, type[Kind]] = {kind.name: kind for kind in (Haze, Speckle)}


def kind_of(recipe: Recipe, degradation: OwnDegradation | None = None) -> Kind:
    if degradation is not None or recipe.custom:
        return Custom(recipe, degradation)
    return KINDS[recipe.degradation](recipe)


def stored_kind(recipe: Mapping[str, Any]) -> Kind:
    """The kind of a finished file, whose options are not judged again."""
    return kind_of(Recipe.model_construct(**recipe))
