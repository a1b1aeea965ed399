"""How an option is declared, and what follows from its declaration."""

import inspect
import re
import reprlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass
from functools import cache
from numbers import Real
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple, Self, get_args, get_origin

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    FiniteFloat,
    ValidationError,
)

from hazegen._core.checks import check_number, parse_choice, respelled, suggestion
from hazegen.errors import InputError
from hazegen.spec import Claim, Origin

_MOST_VALUES = 4096
_SHORT = reprlib.Repr()
_SHORT.maxstring = _SHORT.maxlist = _SHORT.maxtuple = 80


@dataclass(frozen=True)
class Option:
    """Annotates a field of `Options`. Limits hold for each number of a range or list.

    Attributes:
        effective_default: What a default of None stands for.
        choices: The names that it takes, where its type is no `Literal`.
        scales: A length that shrinks with the scene, when haze is drawn on an overview.
        path: Names a file, which a recipe gives relative to its own folder.
        keyword: Its name in the function or transform that takes it, if that differs.
        flag: False for an option that only Python sets.
    """

    help: str
    _: KW_ONLY
    unit: str = ""
    minimum: float | None = None
    above: float | None = None
    maximum: float | None = None
    effective_default: Any = None
    choices: tuple[str, ...] = ()
    scales: bool = False
    path: bool = False
    keyword: str | None = None
    flag: bool = True


class Declared(NamedTuple):
    """An option with its field's name, type and default."""

    name: str
    annotation: Any
    default: Any
    option: Option

    @property
    def keyword(self) -> str:
        return self.option.keyword or self.name

    @property
    def effective_default(self) -> Any:
        return self.option.effective_default if self.default is None else self.default

    @property
    def choices(self) -> tuple[str, ...]:
        return self.option.choices or tuple(_literals(self.annotation))

    @property
    def bounds(self) -> dict[str, Any]:
        limits = {name: getattr(self.option, name) for name in ("minimum", "above", "maximum")}
        return {name: limit for name, limit in limits.items() if limit is not None}

    def checked(self, value: Any) -> Any:
        """Return `value` with its names spelled as declared, or refuse it."""
        if isinstance(value, tuple):
            return tuple(self.checked(each) for each in value)
        if isinstance(value, str) and self.choices:
            return value if value in self.choices else parse_choice(self.name, value, self.choices)
        if isinstance(value, Real) and self.bounds:
            check_number(self.name, value, **self.bounds)  # type: ignore[arg-type]
        return value


def _literals(annotation: Any) -> Iterator[str]:
    for part in get_args(annotation):
        yield from [part] if get_origin(annotation) is Literal else _literals(part)


class Options(BaseModel):
    """A group of options. Its docstring heads their flags in --help."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        ser_json_inf_nan="constants",
        defer_build=True,
    )

    if not TYPE_CHECKING:  # Editors then take the arguments from the fields.

        def __init__(self, **values: Any) -> None:
            known = declarations(type(self))
            check_names(values, type(self))
            for name, value in values.items():
                declared = known[name]
                _check_count(name, value)
                if isinstance(value, bool) and declared.annotation not in (bool, bool | None):
                    raise InputError(f"Bad {name} {value}. {declared.option.help}")
                if get_origin(declared.annotation) is Literal:
                    values[name] = parse_choice(name, value, declared.choices)
                else:
                    values[name] = respelled(value, declared.choices)
            try:
                super().__init__(**values)
            except ValidationError as error:
                raise InputError(_explain(error, values, known)) from None

    def model_post_init(self, context: Any) -> None:
        for name, declared in declarations(type(self)).items():
            try:
                self.__dict__[name] = declared.checked(self.__dict__[name])
            except InputError as error:
                raise ValueError(f"Bad {name} {_shown(self.__dict__[name])}: {error}") from None

    @classmethod
    def among(cls, values: Mapping[str, Any]) -> Self:
        """Build this group from values that may hold other options too."""
        return cls(**{name: value for name, value in values.items() if name in cls.model_fields})

    def changed(self, group: type["Options"]) -> list[str]:
        """List the options of `group` that differ from their defaults."""
        fields = group.model_fields
        return [name for name in fields if getattr(self, name) != fields[name].default]

    def claim(self, name: str) -> Claim:
        """Return an option's value, with whether the user gave it."""
        origin = Origin.STATED if name in self.model_fields_set else Origin.NONE
        return Claim(getattr(self, name), origin)

    def stated(self, name: str) -> Any:
        """Return an option's value. `claim` also says whether the user gave it."""
        return getattr(self, name)

    def keywords(self) -> dict[str, Any]:
        """Return the options that have a value, as their function names them."""
        known = declarations(type(self))
        return {known[name].keyword: value for name, value in self if value is not None}

    def shrunk(self, factor: float) -> Self:
        """Return these options for the same scene with pixels `factor` times as large."""
        lengths = {
            name: tuple(end / factor for end in value)
            if isinstance(value, tuple)
            else value / factor
            for name, declared in declarations(type(self)).items()
            if declared.option.scales and (value := getattr(self, name)) is not None
        }
        return self if factor == 1 else self.model_copy(update=lengths)


@cache
def declarations(group: type[Options]) -> dict[str, Declared]:
    return {
        name: Declared(
            name,
            field.annotation,
            field.default,
            next(note for note in field.metadata if isinstance(note, Option)),
        )
        for name, field in group.model_fields.items()
    }


def stated_among(options: Options, names: Iterable[str]) -> list[str]:
    """List those of the named options that the user gave, even as their defaults."""
    return [name for name in names if options.claim(name).origin is Origin.STATED]


def document(group: type[Options]) -> None:
    """Show a public group's options to `help` and to `inspect.signature`."""
    known = declarations(group).values()
    group.__signature__ = inspect.Signature(
        [
            inspect.Parameter(o.name, inspect.Parameter.KEYWORD_ONLY, default=o.default)
            for o in known
        ]
    )
    summary, heading, examples = inspect.cleandoc(group.__doc__ or "").partition("Examples:")
    arguments = "".join(f"    {each.name}: {each.option.help}\n" for each in known)
    group.__doc__ = f"{summary}Args:\n{arguments}\n{heading}{examples}"


def check_names(values: Iterable[str], *groups: type[Options]) -> None:
    known = [name for group in groups for name in group.model_fields]
    for name in values:
        if name not in known:
            raise InputError(f"Unknown option {name!r}.{suggestion(name, known)}")


def bounds(group: type[Options]) -> dict[str, dict[str, Any]]:
    """Return each option's limits by its keyword, as plain data that torch.compile can trace."""
    return {declared.keyword: declared.bounds for declared in declarations(group).values()}


def _check_count(name: str, value: Any) -> None:
    items = value.split(",") if isinstance(value, str) else value
    if isinstance(items, list | tuple | range) and len(items) > _MOST_VALUES:
        raise InputError(f"{name} has {len(items)} values, and the limit is {_MOST_VALUES}.")


def _shown(value: Any) -> str:
    ends = dict.fromkeys(value) if isinstance(value, tuple) else [value]
    return ",".join(f"{end:g}" if isinstance(end, float) else str(end) for end in ends)


def _explain(
    error: ValidationError, values: Mapping[str, Any], known: Mapping[str, Declared]
) -> str:
    first = error.errors()[0]
    cause = first["msg"].removeprefix("Value error, ").rstrip(".")
    if not first["loc"]:
        return cause if cause.endswith("?") else f"{cause}."
    name = str(first["loc"][0])
    if isinstance(first.get("ctx", {}).get("error"), InputError):  # From a group within this one.
        return f"In {name}: {first['ctx']['error']}"
    shown = _SHORT.repr(values[name])
    return f"Bad {name} {shown}: {cause[0].lower()}{cause[1:]}. {known[name].option.help}"


def _as_list(value: Any) -> Any:
    if isinstance(value, str):
        return [part.strip() for part in value.strip("[]() ").split(",")]
    items = list(value) if isinstance(value, list | tuple | range) else [value]
    if any(isinstance(item, bool) for item in items):
        raise ValueError("expected numbers or names, not true or false")
    return items


def _as_span(value: Any) -> Any:
    ends = _as_list(value)
    if len(ends) not in (1, 2):
        raise ValueError("expected one number, or two as low,high")
    return ends[0], ends[-1]


def _check_order(ends: tuple[float, float]) -> tuple[float, float]:
    if ends[0] > ends[1]:
        raise ValueError("a range is written low,high")
    return ends


def _as_points(value: Any) -> Any:
    points = [_as_list(point) for point in ([value] if isinstance(value, str) else value)]
    if any(len(point) != 2 for point in points):
        raise ValueError("expected two numbers, as x,y")
    return points


def _as_bands(value: Any) -> Any:
    bands: list[Any] = []
    for band in _as_list(value):
        if run := re.fullmatch(r"(\d+)(?:-(\d+))?", str(band)):
            first, last = int(run[1]), int(run[2] or run[1])
            if not 1 <= first <= last < 100_000:
                raise ValueError("bands are counted from 1, and a run goes upwards, as in 2-7")
            bands.extend(range(first, last + 1))
            _check_count("the list", bands)
        elif isinstance(band, str) and band:
            bands.append(band)
        else:
            raise ValueError("expected band names, or numbers from 1")
    return bands


def _check_auto(bands: tuple[int | str, ...]) -> tuple[int | str, ...]:
    automatic = any(str(band).startswith("auto") for band in bands)
    if automatic and (len(bands) > 1 or not re.fullmatch(r"auto:[1-9]\d*", str(bands[0]))):
        raise ValueError("write auto:K, alone, to have K bands chosen")
    return bands


Numbers = Annotated[tuple[FiniteFloat, ...], BeforeValidator(_as_list)]
Names = Annotated[tuple[str, ...], BeforeValidator(_as_list)]
Span = Annotated[
    tuple[FiniteFloat, FiniteFloat], BeforeValidator(_as_span), AfterValidator(_check_order)
]
Bands = Annotated[tuple[int | str, ...], BeforeValidator(_as_bands), AfterValidator(_check_auto)]
WholeNumbers = Annotated[tuple[int, ...], BeforeValidator(_as_list)]
Points = Annotated[tuple[tuple[FiniteFloat, FiniteFloat], ...], BeforeValidator(_as_points)]
Threshold = Annotated[FiniteFloat | str, Field(union_mode="left_to_right")]
