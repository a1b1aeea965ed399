"""Recipes from TOML files, and from the datasets that they made."""

import os
from pathlib import Path
from typing import Any

import h5py

from hazegen._recipe import Recipe, read_toml
from hazegen.errors import InputError, _suggestion

from ._store._file import open_hdf5
from ._store._format import read_header

RUN_KEYS = ("workers", "scheduler")
"""A recipe file may say where to run, but that is no part of the dataset."""


def recipe_values(path: str | os.PathLike[str]) -> dict[str, Any]:
    path = Path(path)
    if path.is_file() and h5py.is_hdf5(path):
        with open_hdf5(path) as file:
            return read_header(file, path).recipe
    values = read_toml(path)
    for name in values:
        if name not in (*Recipe.model_fields, *RUN_KEYS):
            hint = _suggestion(name, Recipe.model_fields)
            raise InputError(f"The recipe {path} has the unknown key {name!r}.{hint}")
    return values


def load_recipe(path: str | os.PathLike[str], **overrides: Any) -> Recipe:
    """Read a TOML recipe, or the recipe stored in a dataset file, and apply `overrides`."""
    values = {name: value for name, value in recipe_values(path).items() if name not in RUN_KEYS}
    try:
        return Recipe(**values | overrides)
    except InputError as error:
        raise InputError(f"With the recipe {path}: {error}") from None
