"""The API pages say what the code takes."""

import inspect
import runpy
from pathlib import Path

import pytest

from hazegen import transforms as T

griffe = pytest.importorskip("griffe", reason="it comes with the docs extra")
ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="module")
def documented():
    script = runpy.run_path(str(ROOT / "scripts/site/api_pages.py"))
    package = griffe.load(
        "hazegen",
        search_paths=[ROOT],
        docstring_parser="google",
        docstring_options={"warnings": False},
        extensions=griffe.load_extensions(script["TrueSignatures"]()),
    )
    return list(script["public_callables"](package))


def table_of(entry):
    sections = entry.docstring.parsed if entry.docstring else []
    return [row for each in sections if each.kind.value == "parameters" for row in each.value]


def test_every_argument_is_listed_with_its_default(documented):
    assert len(documented) > 100
    for name, value, entry in documented:
        parameters = inspect.signature(value).parameters
        shown = {each.name: each.default for each in entry.parameters if each.name != "self"}
        assert list(shown) == list(parameters), name
        for row in table_of(entry):
            real = parameters[row.name]
            if real.default is not real.empty:
                assert row.value == repr(real.default), (name, row.name)
        assert sorted(row.name for row in table_of(entry)) in ([], sorted(parameters)), name


def test_every_argument_of_a_transform_is_described(documented):
    for name, value, entry in documented:
        if name in T.__all__ and name.startswith("Random"):
            described = [row.name for row in table_of(entry) if row.description]
            assert sorted(described) == sorted(inspect.signature(value).parameters), name
            assert "As in" not in " ".join(row.description for row in table_of(entry)), name


def test_every_random_transform_has_its_picture(documented):
    for name, _, entry in documented:
        if name.startswith("Random") or name == "Despeckle":
            link = entry.docstring.parsed[1].value.partition("](")[2].removesuffix(")")
            assert (ROOT / "docs/api" / link).resolve().is_file(), name
