"""Option types that take either TOML's values or the text of a flag, such as "0.3,2.4"."""

import re
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, FiniteFloat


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
