"""Filling in what a speckle recipe leaves to its sources."""

from typing import Any, TypeVar

from hazegen._core.warning import warn
from hazegen.errors import InputError
from hazegen.options import SpeckleOptions
from hazegen.options.base import stated_among
from hazegen.options.recipe import RecipeOptions
from hazegen.targets.choice import Choice
from hazegen.targets.measure import MOST_LOOKS_TO_ADD, SPECKLED_BELOW, Speckle, speckled_target_note

AnyRecipe = TypeVar("AnyRecipe", bound=RecipeOptions)


def with_measurements(recipe: RecipeOptions, choice: Choice) -> tuple[RecipeOptions, list[str]]:
    """Spell out every choice in the recipe, so that it gives the same file again, with notes."""
    values = choice.as_options()
    notes = []
    if recipe.measure_speckle and choice.speckle and not recipe.custom:
        looks, across, down = choice.speckle.typical.values()
        notes.append(
            f"The sources' speckle has L = {looks:.3g} looks, and a correlation of {across:g} "
            f"along a row and {down:g} down a column."
        )
        values |= _measured_options(recipe, choice.speckle)
        if "looks" in values and looks > MOST_LOOKS_TO_ADD:
            raise InputError(
                f"The sources have about {looks:.3g} looks, so they have no speckle to imitate. "
                "Give the --looks to add, and check --domain."
            )
    if choice.speckle and (noise := _noise_option(recipe, choice.speckle)):
        values |= noise
        low, high = noise["removed_noise"]
        notes.append(
            f"Thermal noise of {low:g} to {high:g} dB was removed from the sources, which makes "
            "their dark ground vary more than their bright ground. The pairs imitate that."
        )
    if note := _note_on_remaining_speckle(choice):
        notes.append(note)
        warn(note)
    return recipe.model_copy(update=values), notes


def with_speckle(recipe: AnyRecipe, speckle: Speckle) -> AnyRecipe:
    """Return the recipe with this speckle and its noise, as far as it asks for measured ones."""
    measured = _measured_options(recipe, speckle) if recipe.measure_speckle else {}
    return recipe.model_copy(update=measured | _noise_option(recipe, speckle))


def _note_on_remaining_speckle(choice: Choice) -> str | None:
    """Say what to do about a target that is still speckled, and is not multilooked yet."""
    remedies = {"source": "--recipe real-sar", "dates": "more dates, or --target multilook,"}
    remedy = remedies.get(choice.target.kind)
    if remedy and choice.looks and choice.looks < SPECKLED_BELOW:
        return speckled_target_note(choice.looks, f"Use {remedy} for a target with less.")
    return None


def _measured_options(recipe: RecipeOptions, speckle: Speckle) -> dict[str, Any]:
    """Return the measured values of the options that the recipe leaves open."""
    given = set(recipe.changed(SpeckleOptions)) - {"domain"}
    if not given <= set(speckle._fields):  # The recipe asks for more than a measurement describes.
        return {}
    measured = speckle.as_options()
    if stated_among(recipe, ["correlation"]):  # It may be given as its default.
        given.add("correlation")
    if "correlation" in given:  # It then holds in both directions.
        given.add("vertical_correlation")
    given.add("removed_noise")  # That is for `_noise_option` to decide.
    return {name: value for name, value in measured.items() if name not in given}


def _noise_option(recipe: RecipeOptions, speckle: Speckle) -> dict[str, Any]:
    """Return the measured noise, if the recipe asks for it and its speckle can have it."""
    is_other_model = recipe.custom or recipe.complex or recipe.variance or recipe.log_sigma
    is_open = recipe.measure_noise and recipe.removed_noise is None and not is_other_model
    return {"removed_noise": speckle.removed_noise} if is_open and speckle.removed_noise else {}
