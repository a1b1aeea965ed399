"""Making a transform, or a composition of them, obey what its pixels mean."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple, Self

from hazegen._core.checks import Unstated
from hazegen.errors import InputError
from hazegen.options import ReadOptions
from hazegen.options.sensors import POLARISATIONS
from hazegen.spec import PixelSpec

# The attributes in which a wrapper, such as T.Albumentations or a step of a Chain, holds another.
_WRAPPED = ("transform", "function")


class Expectation(NamedTuple):
    """What a transform takes its input for."""

    optical: bool = False
    full_scale: float | None = None
    domain: str | None = None
    reading: ReadOptions | None = None
    """How the transform's recipe reads its sources."""


class SpecAware:
    """A transform with options that follow its pixels, unless the user has stated them."""

    _assumed: frozenset[str] = frozenset()
    """The options whose values a default, a recipe or an earlier source gave."""
    _reading: ReadOptions | None = None

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name in self._assumed:
            self._assumed = self._assumed - {name}

    def for_pixels(self, spec: PixelSpec) -> Self:
        raise NotImplementedError

    def _assume(self, **options: Any) -> None:
        """Set options that the next source may replace."""
        for name, value in options.items():
            setattr(self, name, value)
        self._assumed = self._assumed.union(options)

    def _states(self, name: str) -> bool:
        """Whether the user gave this option."""
        return getattr(self, name) is not None and name not in self._assumed

    def _expects(self) -> Expectation:
        return Expectation()

    def _changes_for(self, spec: PixelSpec) -> dict[str, Any]:
        """The options to replace for pixels that are scaled already, and mean this."""
        return {}


def for_pixels(transform: Any, spec: PixelSpec) -> Any:
    """`Degradation.for_pixels` for any callable, which may hold transforms of hazegen."""
    if isinstance(transform, SpecAware):
        return transform.for_pixels(spec)
    return bind_to_spec(transform, spec)


def bind_to_spec(transform: Any, spec: PixelSpec) -> Any:
    """Only what changes is copied, so that a user's own steps keep their state."""
    _check_suits(expectation(transform), spec)

    def fitted_part(part: Any) -> Any:
        # In a chain of haze and speckle, the domain concerns the speckle alone.
        is_beside_speckle = spec.domain and expectation(part).optical
        return for_pixels(part, replace(spec, domain=None) if is_beside_speckle else spec)

    parts = _changed_parts(transform, fitted_part)
    changes = transform._changes_for(spec) if isinstance(transform, SpecAware) else {}
    if not (parts or changes):
        return transform
    transform = copy.copy(transform)
    vars(transform).update(parts)
    if changes:
        transform._assume(**changes)
    return transform


def _check_suits(expected: Expectation, spec: PixelSpec) -> None:
    if expected.optical and is_sar(spec):
        evidence = f"in the domain {spec.domain}" if spec.domain else "by the names of their bands"
        raise InputError(f"The images are SAR, {evidence}, but haze is for optical images.")
    is_stated = expected.domain and not isinstance(expected.domain, Unstated)
    if spec.domain and is_stated and expected.domain != spec.domain:
        raise InputError(
            f"The images are in the domain {spec.domain}, but the transform was given the domain "
            f"{expected.domain}; give both the same, or leave out the transform's."
        )


def is_sar(spec: PixelSpec) -> bool:
    """Whether the pixels have a SAR domain, or every band is named for a polarisation."""
    if spec.domain:
        return True
    if not spec.band_names:
        return False
    return all(name.upper().rpartition("_")[2] in POLARISATIONS for name in spec.band_names)


def expectation(transform: Any) -> Expectation:
    """What a transform and all its parts take their input for. The first to say decides."""
    parts = [part for part in parts_of(transform) if isinstance(part, SpecAware)]
    found = [part._expects() for part in parts]
    domains = [each.domain for each in found if each.domain]
    # A stated domain comes before one that is only a default.
    domains = sorted(domains, key=lambda domain: isinstance(domain, Unstated))
    return Expectation(
        optical=any(each.optical for each in found) and not domains,
        full_scale=next((each.full_scale for each in found if each.full_scale), None),
        domain=next(iter(domains), None),
        reading=next((part._reading for part in parts if part._reading), None),
    )


def parts_of(transform: Any) -> Iterator[Any]:
    """The transform, and all that it holds, at any depth."""
    yield transform
    for children in _children(transform).values():
        for child in children:
            yield from parts_of(child)


def _children(transform: Any) -> dict[str, list[Any]]:
    """What a transform holds directly, by the name of the attribute."""
    attributes = getattr(transform, "__dict__", {})
    found = {name: [attributes[name]] for name in _WRAPPED if callable(attributes.get(name))}
    if attributes.get("_modules"):
        found["_modules"] = list(attributes["_modules"].values())
    if isinstance(attributes.get("transforms"), list | tuple):
        found["transforms"] = list(attributes["transforms"])
    return found


def _changed_parts(transform: Any, change: Callable[[Any], Any]) -> dict[str, Any]:
    """New values for those attributes that hold a child which `change` replaces."""
    attributes: dict[str, Any] = {}
    for name, children in _children(transform).items():
        changed = [change(child) for child in children]
        if all(new is old for new, old in zip(changed, children, strict=True)):
            continue
        if name == "_modules":
            attributes[name] = dict(zip(transform._modules, changed, strict=True))
        elif name in _WRAPPED:
            attributes[name] = changed[0]
        else:
            attributes[name] = changed
    return attributes
