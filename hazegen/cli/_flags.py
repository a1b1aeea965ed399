"""Flags made from the option groups that recipes use, and flags that commands share."""

import inspect
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer
from pydantic.fields import FieldInfo

from hazegen._recipe import Options, ReadOptions

Command = Callable[..., None]
Group = TypeVar("Group", bound=Options)

Source = Annotated[str, typer.Argument(metavar="IN", help="An image, a folder or a quoted glob.")]
Output = Annotated[Path, typer.Argument(metavar="OUT", help="A file, or a folder.")]
DatasetFile = Annotated[Path, typer.Argument(metavar="FILE.h5", help="A file from generate.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace existing output.")]
Seed = Annotated[int, typer.Option(min=0, help="The same seed gives the same result.")]
Workers = Annotated[int | None, typer.Option(min=1, help="Processes; by default one per core.")]
Domain = Annotated[
    str, typer.Option(metavar="intensity|amplitude|db", help="What the pixels hold.")
]
RecipeFile = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE", help="Options from a TOML file or a dataset; flags override them."
    ),
]


def with_flags(*groups: type[Options]) -> Callable[[Command], Command]:
    """Give a command's `**flags` one flag for each option; those not on the line are None."""

    def decorate(command: Command) -> Command:
        signature = inspect.signature(command)
        own = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
        added = [
            _parameter(name, field, group.__doc__ or "")
            for group in groups
            for name, field in group.model_fields.items()
        ]
        command.__signature__ = signature.replace(parameters=own + added)  # type: ignore[attr-defined]
        command.__annotations__ = {p.name: p.annotation for p in own + added}
        return command

    return decorate


def _parameter(name: str, field: FieldInfo, panel: str) -> inspect.Parameter:
    is_switch = field.annotation is bool
    default = field.default
    shown = ",".join(map(str, default)) if isinstance(default, tuple) else str(default)
    hint = "" if default is None or is_switch else f" Default: {shown}."
    option = typer.Option(
        help=f"{field.description}{hint}",
        metavar=None if is_switch else _metavar(field),
        rich_help_panel=panel,
        show_default=False,
    )
    annotation = Annotated[(bool if is_switch else str) | None, option]  # type: ignore[valid-type]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )


def _metavar(field: FieldInfo) -> str:
    annotation = str(field.annotation)
    if "tuple" in annotation:
        return "LIST" if "..." in annotation else "RANGE"
    if choices := re.findall(r"'([\w-]+)'", annotation) if "Literal" in annotation else []:
        return "|".join(choices)
    return "TEXT" if "str" in annotation else "NUMBER"


def given(flags: Mapping[str, Any], recipe: Path | None = None) -> dict[str, Any]:
    """The recipe's values, overridden by the flags that are on the line."""
    from hazegen.datasets._recipes import recipe_values

    values = recipe_values(recipe) if recipe else {}
    return values | {name: value for name, value in flags.items() if value is not None}


def pick(group: type[Group], values: Mapping[str, Any]) -> Group:
    return group(**{name: value for name, value in values.items() if name in group.model_fields})


def reading(values: Mapping[str, Any], domain: str | None = None) -> dict[str, Any]:
    """Keywords for `io.open_image`."""
    from hazegen.datasets._degradations import read_arguments

    return read_arguments(pick(ReadOptions, values), domain)
