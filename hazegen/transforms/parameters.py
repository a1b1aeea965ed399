"""Parameters that are a number, one value per item or a range, checked whenever they are set."""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from numbers import Real
from typing import Any, TypeVar, get_args

from torch import Generator, Tensor

from hazegen._core.randomness import uniform
from hazegen._core.tensors import Parameter, check_range, constants, per_item
from hazegen.errors import InputError
from hazegen.options import Declared, Options, declarations
from hazegen.options.base import Numbers, Span

Range = float | Sequence[float] | Tensor
_Class = TypeVar("_Class", bound=type)

# A number below this fits float32, so it needs no check against the batch's type.
_SURELY_FITS = 1e30
# A larger tensor is shown by its shape, to keep a transform's `repr` short.
_MOST_SHOWN_VALUES = 8


class OneOf(tuple[float, ...]):
    """In place of a range: values that are equally likely."""

    def __repr__(self) -> str:
        return f"OneOf{tuple(self)}"


def checked(name: str, value: Range, **limits: float) -> Range:
    """Return `value` with a range as a tuple, or as a number if its ends are equal."""
    if isinstance(value, Tensor):
        check_range(name, value, **limits)
        return value
    if isinstance(value, OneOf):
        for each in value:
            check_range(name, each, **limits)
        return value if len(value) > 1 else float(value[0])
    ends = tuple(value) if isinstance(value, tuple | list) else (value, value)
    if len(ends) != 2 or not all(isinstance(end, Real) for end in ends):
        raise InputError(f"{name} takes a number, a tensor or a (low, high) range; got {value!r}.")
    low, high = (float(end) for end in ends)  # type: ignore[arg-type]
    check_range(name, low, **limits)
    check_range(name, high, **limits)
    if low > high:
        raise InputError(f"The range of {name} must be (low, high); got {value!r}.")
    return low if low == high else (low, high)


def draw(name: str, value: Range, batch: Tensor, generator: Generator | None) -> Tensor:
    """Draw one value for each item of `batch`, shaped (N,); uniform over a range."""
    if isinstance(value, OneOf):
        return pick(value, uniform((len(batch),), batch, generator))
    if isinstance(value, Sequence):
        low, high = value
        return low + (high - low) * uniform((len(batch),), batch, generator)
    if not isinstance(value, Tensor) and abs(value) < _SURELY_FITS:
        return batch.new_full((len(batch),), value)
    return per_item(name, value, batch).flatten().clone()


def pick(values: Sequence[float], fraction: Tensor) -> Tensor:
    """Pick the value that each fraction in [0, 1) falls on."""
    index = (fraction * len(values)).long().clamp_max(len(values) - 1)
    return constants(values, fraction).index_select(0, index)


def fixed_or_drawn(value: Range, drawn: Tensor) -> Parameter:
    """Return a fixed parameter's number, or else the drawn values.

    The functions are faster with one number for the whole batch.
    """
    return drawn if isinstance(value, (Sequence, Tensor)) else value


Checks = dict[str, Callable[[Any], Any]]
"""For each attribute, a function that returns a value in its usual form, or refuses it."""


def checks(*groups: type[Options], ranges: Sequence[str] = ()) -> Checks:
    """Return the check of each option that these groups declare.

    Args:
        ranges: Options for which a recipe lists several values, and a transform takes a range.
    """
    found: Checks = {}
    for group in groups:
        for declared in declarations(group).values():
            if declared.keyword in ranges or _allows(declared.annotation, Span):
                check = _checked_range
            elif _allows(declared.annotation, Numbers):
                check = _checked_list
            else:
                check = _checked_value
            found[declared.keyword] = partial(check, declared)
    return found


def _allows(annotation: Any, kind: Any) -> bool:
    """Tell whether an option's type is, or has among its choices, this annotated type."""
    bare = get_args(kind)[0]
    return annotation == bare or any(_allows(part, kind) for part in get_args(annotation))


def checked_by(*groups: type[Options], **own: Callable[[Any], Any]) -> Callable[[_Class], _Class]:
    """Give each field of a transform's dataclass the check that one of `groups` declares for it.

    Args:
        **own: Checks that replace the declared ones, or that no group declares.
    """

    def decorate(cls: Any) -> Any:
        names = [field.name for field in dataclasses.fields(cls)]
        declared = {name: check for name, check in checks(*groups).items() if name in names}
        cls._checks = declared | cls._checks | own
        # A default that stayed on the class would hide an option that is an nn.Parameter.
        for name in vars(cls).keys() & names:
            delattr(cls, name)
        return cls

    return decorate


def _checked_range(declared: Declared, value: Any) -> Any:
    if isinstance(value, str) and declared.choices:
        return declared.checked(value)
    return checked(declared.keyword, value, **declared.bounds)


def _checked_list(declared: Declared, value: Any) -> Any:
    return declared.checked(tuple(float(each) for each in value))


def _checked_value(declared: Declared, value: Any) -> Any:
    if isinstance(value, Tensor):
        check_range(declared.keyword, value, **declared.bounds)
    return declared.checked(value)


def shown(value: Any) -> str:
    if isinstance(value, Tensor) and value.numel() > _MOST_SHOWN_VALUES:
        return f"tensor(shape={tuple(value.shape)})"
    return repr(value)
