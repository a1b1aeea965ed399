"""The rules that let the recipes and the flags of earlier releases give what they gave."""

from collections.abc import Mapping
from typing import Any

from hazegen.options import HazeOptions

UNHAZED_NOTE = (
    "As in hazegen 0.1.0, some pairs may be labelled hazy and have no haze; --no-allow-unhazed "
    "prevents that."
)


def with_earlier_defaults(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Complete the recipe of a dataset file with what held before an option that it lacks."""
    earlier: dict[str, Any] = {}
    if stored.get("degradation") == "haze":  # A clear tile could stand for a hazy level.
        earlier["allow_unhazed"] = True
    if stored.get("max_cloud") is not None:  # It applied to quality bands alone.
        earlier["detect_cloud"] = False
    return earlier | dict(stored)


def strata_meant_by(limits: Any) -> str:
    """Tell which measure an `hde` or some `limits` are for, beside a recipe that judges by change.

    The named recipes once judged their levels by HDE or transmission, and took limits for those.
    """
    if limits is None:
        return "hde"
    first, *_, last = HazeOptions.among({"limits": limits}).limits or ()
    if first > last:
        return "transmission"
    return "hde" if first > 0.5 else "change"
