"""Every name that docs/comparison.md gives for another library exists there."""

import inspect
import re
from pathlib import Path

import pytest

PAGE = Path(__file__).parents[1] / "docs/comparison.md"


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "column, package", [(2, "satellite_cloud_generator"), (3, "albumentations"), (4, "deepinv")]
)
def test_the_named_functions_and_arguments_exist(column, package, monkeypatch):
    monkeypatch.setenv("NO_ALBUMENTATIONS_UPDATE", "1")
    module = pytest.importorskip(package, reason="needs the bench extra")
    rows = [
        line.split("|")[1:] for line in PAGE.read_text("utf-8").splitlines() if line[:2] == "| "
    ]
    named = re.findall(r"`([\w.]+)(?:\((\w+)\))?`", " ".join(row[column] for row in rows))
    assert named
    for path, argument in named:
        found = module
        for name in path.split("."):
            found = getattr(found, name)
        assert not argument or argument in inspect.signature(found).parameters
