"""A griffe extension that makes the API pages agree with the running code.

Reading the source alone misses inherited dataclass fields, and takes an entry of a docstring that
describes several arguments for one argument that is required.
"""

import importlib
import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import griffe

PAGES = Path(__file__).parents[2] / "docs/api"
GALLERY = Path(__file__).parents[2] / "transforms"

# These mean the same everywhere, so most docstrings leave them out.
CONVENTIONS = {
    "domain": 'What SAR pixels hold: "intensity", "amplitude" or "db".',
    "generator": "The source of the random numbers; by default torch's own.",
    "dtype": "The type of the result.",
    "device": "The device of the result.",
    "progress": "Called with a stage's name, the work done and its total.",
}


class TrueSignatures(griffe.Extension):
    def on_package(self, *, pkg: griffe.Module, **_: Any) -> None:
        for name, value, documented in public_callables(pkg):
            parameters = list(inspect.signature(value).parameters.values())
            if isinstance(documented, griffe.Class):
                documented.set_member("__init__", _constructor(parameters))
            if documented.docstring:
                _list_every_parameter(documented.docstring, value, parameters)
                _add_picture(documented.docstring, name)


def public_callables(package: griffe.Module) -> Iterator[tuple[str, Any, griffe.Object]]:
    """The name, the Python object and the documented object of each public function and class."""
    for page in sorted(PAGES.glob("*.md")):
        module = importlib.import_module(f"{package.name}.{page.stem}")
        for name in module.__all__:
            value = getattr(module, name)
            is_class = inspect.isclass(value) and not issubclass(value, BaseException)
            if is_class or inspect.isfunction(value):
                path = f"{value.__module__}.{value.__name__}".removeprefix(f"{package.name}.")
                yield name, value, package[path]


def _constructor(parameters: list[inspect.Parameter]) -> griffe.Function:
    listed = [griffe.Parameter("self")]
    for parameter in parameters:
        kind = griffe.ParameterKind[parameter.kind.name.lower()]
        listed.append(griffe.Parameter(parameter.name, kind=kind, default=_default(parameter)))
    return griffe.Function("__init__", parameters=griffe.Parameters(*listed))


def _default(parameter: inspect.Parameter) -> str | None:
    if parameter.kind is parameter.VAR_KEYWORD:
        return "{}"
    if parameter.kind is parameter.VAR_POSITIONAL:
        return "()"
    return None if parameter.default is parameter.empty else repr(parameter.default)


def _list_every_parameter(
    docstring: griffe.Docstring, value: Any, parameters: list[inspect.Parameter]
) -> None:
    own = _descriptions(value)
    descriptions = CONVENTIONS | own
    # A docstring starts with what matters most, whereas a signature starts with what is inherited.
    places = {name: place for place, name in enumerate(own)}
    parameters = sorted(parameters, key=lambda each: places.get(each.name, len(places)))
    for section in docstring.parsed:
        if isinstance(section, griffe.DocstringSectionParameters):
            section.value = [
                griffe.DocstringParameter(
                    parameter.name,
                    description=descriptions.get(parameter.name, ""),
                    annotation=_type_name(parameter),
                    value=_default(parameter),
                )
                for parameter in parameters
            ]


def _descriptions(value: Any) -> dict[str, str]:
    """Of each argument. One that is "As in" another class or function gets the text from there."""
    docstring = griffe.Docstring(
        inspect.getdoc(value) or "", parser="google", parser_options={"warnings": False}
    )
    package = importlib.import_module(".".join(value.__module__.split(".")[:2]))
    found = {}
    for section in docstring.parsed:
        if not isinstance(section, griffe.DocstringSectionParameters):
            continue
        for entry in section.value:
            other = re.fullmatch(r"As in `(\w+)`\.", entry.description)
            borrowed = _descriptions(getattr(package, other[1])) if other else {}
            for name in entry.name.split(","):
                name = name.strip(" *")
                found[name] = borrowed.get(name, entry.description)
    return found


def _type_name(parameter: inspect.Parameter) -> str | None:
    if parameter.annotation is parameter.empty:
        return None
    text = inspect.formatannotation(parameter.annotation)
    return re.sub(r"\b(?:[a-z_]\w*\.)+(?=[A-Za-z])", "", text)  # Without the modules.


def _add_picture(docstring: griffe.Docstring, name: str) -> None:
    """The first one that is saved by an example of the gallery whose title starts with `name`."""
    for example in sorted(GALLERY.glob("*.py")):
        source = example.read_text("utf-8")
        if re.match(rf'"""{name}\b', source):
            picture = re.findall(r'save\("([\w-]+)"', source)[0]
            image = f"![{name} on a synthetic scene](../images/{picture}.jpg)"
            docstring.parsed.insert(1, griffe.DocstringSectionText(image))
            return
