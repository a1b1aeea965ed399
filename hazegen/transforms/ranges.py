"""Parameters that are a number, one value per item, or a range to draw from."""

from collections.abc import Sequence
from numbers import Real

from torch import Generator, Tensor

from hazegen._core.draws import uniform
from hazegen._core.tensors import Parameter, check_range, constants, per_item
from hazegen.errors import InputError

Range = float | Sequence[float] | Tensor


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
    """One value for each item of `batch`, shaped (N,); uniform over a range."""
    if isinstance(value, OneOf):
        return pick(value, uniform((len(batch),), batch, generator))
    if isinstance(value, Sequence):
        low, high = value
        return low + (high - low) * uniform((len(batch),), batch, generator)
    return per_item(name, value, batch).flatten().clone()


def pick(values: Sequence[float], fraction: Tensor) -> Tensor:
    """The value that each fraction in [0, 1) falls on."""
    index = (fraction * len(values)).long().clamp_max(len(values) - 1)
    return constants(values, fraction).index_select(0, index)


def fixed_or_drawn(value: Range, drawn: Tensor) -> Parameter:
    """The functions are faster with one number for the whole batch."""
    return drawn if isinstance(value, (Sequence, Tensor)) else value
