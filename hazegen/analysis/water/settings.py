"""The checked options of a search for water."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Literal, get_args

from hazegen._core.checks import check_choice, parse_choice
from hazegen._core.sar import Domain
from hazegen._core.tensors import check_range
from hazegen.analysis.water.edges import EdgeOperator
from hazegen.errors import InputError
from hazegen.options import WaterOptions, bounds

_BOUNDS = bounds(WaterOptions)
Method = Literal["auto", "paper"]
ThresholdRule = Literal["midpoint", "derivative", "em", "valley"]
BodySelection = Literal["all", "largest"]


@dataclass(frozen=True)
class WaterSettings:
    """The options of `detect_water`."""

    domain: Domain = "amplitude"
    method: Method = "auto"
    multilook: int | None = None
    window: int | None = None
    threshold: ThresholdRule | float | None = None
    min_contrast: float = 6.0
    calibrated: bool | None = None
    min_area: int | None = None
    select: BodySelection = "all"
    labels: Sequence[int] | None = None
    points: Sequence[Sequence[float]] | None = None
    edge: EdgeOperator = "difference"

    @property
    def has_rule(self) -> bool:
        return not isinstance(self.threshold, Real)

    @property
    def rule(self) -> str:
        return str(self.threshold or ("derivative" if self.method == "paper" else "midpoint"))

    @property
    def selection(self) -> tuple[list[int], list[Sequence[float]]]:
        labels = [] if self.labels is None else list(self.labels)
        return labels, [] if self.points is None else list(self.points)

    def __post_init__(self) -> None:
        named = {"domain": Domain, "method": Method, "select": BodySelection, "edge": EdgeOperator}
        for name, choices in named.items():
            object.__setattr__(
                self, name, parse_choice(name, getattr(self, name), get_args(choices))
            )
        check_range("min_contrast", self.min_contrast, **_BOUNDS["min_contrast"])
        for name in ("multilook", "window", "min_area"):
            if (value := getattr(self, name)) is not None:
                if not isinstance(value, Integral):
                    raise InputError(f"{name} must be a whole number, got {value!r}.")
                check_range(name, int(value), **_BOUNDS[name])
        if (window := self.window) is not None and window % 2 == 0:
            raise InputError(f"window must be odd, got {window}; use {window - 1} or {window + 1}.")
        if self.select == "largest" and any(self.selection):
            raise InputError("Select the largest body, or bodies by label and point; not both.")
        if isinstance(self.threshold, Real):
            above = None if self.domain == "db" else 0
            check_range(f"A threshold in {self.domain}", float(self.threshold), above=above)
            return
        check_choice("threshold", self.rule, get_args(ThresholdRule))
        if self.method == "paper" and self.rule == "midpoint":
            raise InputError(
                "The paper has no midpoint rule; use derivative, em, valley or a number."
            )
