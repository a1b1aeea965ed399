"""The floors are checked by import-linter; this checks what it cannot."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "hazegen"


def private_imports(source, path):
    """What `source`, at `path` below the package, takes from another package's private names."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            targets = [alias.name.split(".") for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = ["hazegen", *path.parts][: -node.level] if node.level else []
            module = node.module.split(".") if node.module else []
            targets = [[*base, *module, alias.name] for alias in node.names]
        else:
            continue
        for top, *parts in targets:
            is_private = any(part.startswith("_") for part in parts[1:])
            if top == "hazegen" and is_private and parts[0] != path.parts[0]:
                yield f"{path}: {'.'.join(parts)}"


def test_no_package_imports_anothers_private_modules():
    files = {path.relative_to(PACKAGE): path.read_text("utf-8") for path in PACKAGE.rglob("*.py")}
    assert len(files) > 100
    assert [line for path, text in files.items() for line in private_imports(text, path)] == []


@pytest.mark.parametrize(
    "line, count",
    [
        ("from hazegen.io._find import find_images", 1),
        ("from hazegen.io import _find", 1),
        ("import hazegen.io._find", 1),
        ("from ..io._find import find_images", 1),
        ("from ._blocks import BLOCK", 0),
        ("from hazegen._core.checks import listed", 0),
    ],
)
def test_each_form_of_import_is_seen(line, count):
    assert len(list(private_imports(line, Path("scenes/_haze.py")))) == count
