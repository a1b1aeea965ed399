"""Results that fit a few lines of a notebook, however many pixels or scores they hold."""

import dataclasses
from collections.abc import Mapping
from typing import Any

# A value whose text is longer than two lines is named, and not shown.
_LONGEST_VALUE = 200


def short_repr(result: Any) -> str:
    """Format a dataclass or a named tuple briefly, as its `__repr__`."""
    if dataclasses.is_dataclass(result):
        names = [field.name for field in dataclasses.fields(result) if field.repr]
    else:
        names = result._fields
    shown = ", ".join(f"{name}={_brief(getattr(result, name))}" for name in names)
    return f"{type(result).__name__}({shown})"


def _brief(value: Any) -> str:
    kind = type(value).__name__
    if isinstance(value, float):
        return f"{value:.4g}"
    if hasattr(value, "shape") and hasattr(value, "dtype"):
        return f"<{str(value.dtype).removeprefix('torch.')} {kind} {tuple(value.shape)}>"
    if isinstance(value, Mapping):
        items = ", ".join(f"{key!r}: {_brief(each)}" for key, each in value.items())
        return f"{{{items}}}" if len(items) <= _LONGEST_VALUE else f"<{kind} of {len(value)}>"
    text = repr(value)
    if len(text) <= _LONGEST_VALUE and "\n" not in text:
        return text
    return f"<{kind} of {len(value)}>" if isinstance(value, list | tuple) else f"<{kind}>"
