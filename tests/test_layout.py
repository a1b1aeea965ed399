"""The floors are checked by import-linter; this checks what it cannot."""

import ast
import graphlib
import importlib
import re
from collections import defaultdict
from pathlib import Path

import pytest

import hazegen

PACKAGE = Path(hazegen.__file__).parent
SOURCES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path.read_text("utf-8")
    for path in PACKAGE.rglob("*.py")
}


def imports(source):
    """The dotted name of all that `source` takes from hazegen, inside functions too."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            continue
        yield from (name for name in names if name.startswith("hazegen."))


def check_no_circle(sources):
    def module_of(name):
        while not (found := {name, f"{name}.__init__"} & sources.keys()):
            name = name.rpartition(".")[0]
        return found.pop()

    graph = {module: set(map(module_of, imports(text))) for module, text in sources.items()}
    graphlib.TopologicalSorter(graph).prepare()


@pytest.mark.slow
def test_no_module_imports_itself_through_others():
    assert len(SOURCES) > 100
    check_no_circle(SOURCES)


def test_a_circle_through_a_late_import_is_seen():
    late = "def f():\n    from hazegen.a import g"
    with pytest.raises(graphlib.CycleError):
        check_no_circle({"hazegen.a": "from hazegen import b", "hazegen.b": late})


@pytest.mark.slow
def test_no_module_imports_anothers_private_names():
    for module, text in SOURCES.items():
        package = module.split(".")[1]
        # A package's private folder is open to the package itself.
        own = re.compile(rf"hazegen\.(_core|{package}\._\w+(?=\.))")
        assert [name for name in imports(text) if "._" in own.sub("", name)] == [], module


@pytest.mark.parametrize("package", hazegen._SUBPACKAGES)
def test_no_module_has_the_name_of_a_public_function(package):
    public = importlib.import_module(f"hazegen.{package}").__all__
    assert [name for name in public if f"hazegen.{package}.{name}" in SOURCES] == []


def private_attributes_of_other_packages(sources):
    trees = {module: list(ast.walk(ast.parse(text))) for module, text in sources.items()}
    owners = defaultdict(set)
    for module, nodes in trees.items():
        for node in nodes:
            if isinstance(node, ast.FunctionDef):
                owners[node.name].add(module.split(".")[1])
            elif isinstance(node, ast.Attribute) and ast.unparse(node.value) == "self":
                owners[node.attr].add(module.split(".")[1])
    return [
        f"{module}: {ast.unparse(node)}"
        for module, nodes in trees.items()
        for node in nodes
        if isinstance(node, ast.Attribute) and re.fullmatch(r"_[a-z]\w*", node.attr)
        if node.attr != "_replace"  # That of a named tuple is public.
        if owners[node.attr] and module.split(".")[1] not in owners[node.attr]
    ]


@pytest.mark.slow
def test_no_package_uses_anothers_private_attributes():
    assert private_attributes_of_other_packages(SOURCES) == []
    owner = "class A:\n    def f(self):\n        self._size = 1"
    found = private_attributes_of_other_packages({"hazegen.a": owner, "hazegen.b": "a._size"})
    assert found == ["hazegen.b: a._size"]
