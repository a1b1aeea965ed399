"""Options as attributes, which are checked against their declarations whenever they are set."""

from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor

from hazegen._core.tensors import check_range
from hazegen.options import Declared, Options, declarations

from .ranges import checked

Checks = dict[str, Callable[[Any], Any]]
"""For each attribute, a function that returns a value in its usual form, or refuses it."""


def checks(group: type[Options], *, ranges: str = "", lists: str = "", plain: str = "") -> Checks:
    """The checks of the options named, with spaces between, as ranges, lists or single values."""
    known = {declared.keyword: declared for declared in declarations(group).values()}
    kinds = ((ranges, _range), (lists, _list), (plain, _plain))
    return {name: partial(check, known[name]) for names, check in kinds for name in names.split()}


def _range(declared: Declared, value: Any) -> Any:
    if isinstance(value, str) and declared.choices:
        return declared.checked(value)
    return checked(declared.keyword, value, **declared.bounds)


def _list(declared: Declared, value: Any) -> Any:
    return declared.checked(tuple(float(each) for each in value))


def _plain(declared: Declared, value: Any) -> Any:
    if isinstance(value, Tensor):
        check_range(declared.keyword, value, **declared.bounds)
    return declared.checked(value)


def shown(value: Any) -> str:
    if isinstance(value, Tensor) and value.numel() > 8:
        return f"tensor(shape={tuple(value.shape)})"
    return repr(value)
