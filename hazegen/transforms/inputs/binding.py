"""Making a transform, or a composition of them, obey what its pixels mean."""

import copy
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, Self

from torch import Tensor

from hazegen.errors import InputError
from hazegen.options import ReadOptions
from hazegen.options.sensors import POLARISATIONS
from hazegen.spec import NO_CLAIM, Claim, Origin, PixelSpec, claim_of, decide

# The attributes in which a wrapper, such as T.Albumentations or a step of a Chain, holds another.
_WRAPPED = ("transform", "function")


class Expectation(NamedTuple):
    """What a transform takes its input for."""

    optical: bool = False
    full_scale: float | None = None
    domain: Claim = NO_CLAIM
    reading: ReadOptions | None = None


class SpecAware:
    """A transform with options that follow its pixels, unless the user has stated them.

    Attributes:
        defaults: The values that a recipe, an earlier source or the class gave to such options.
            An option that has this value gives way to the next source. Any other is stated.
        reading: The reading options of its recipe, with which a Dataset reads its images.
    """

    defaults: Mapping[str, Any] | None = None
    reading: ReadOptions | None = None

    def __setattr__(self, name: str, value: Any) -> None:
        if name in vars(self) and name in (self.defaults or {}):  # Setting it anew states it.
            self.defaults = {key: each for key, each in _defaults_of(self).items() if key != name}
        value, origin = claim_of(value)
        if origin is Origin.STATED:
            super().__setattr__(name, value)
        else:
            set_defaults(self, **{name: value})

    def for_pixels(self, spec: PixelSpec) -> Self:
        raise NotImplementedError

    def _expects(self) -> Expectation:
        return Expectation()

    def _changes_for(self, spec: PixelSpec) -> dict[str, Any]:
        """Return the options to replace for pixels that are scaled already, and mean `spec`."""
        return {}


def _defaults_of(transform: SpecAware) -> dict[str, Any]:
    return dict(transform.defaults or {})


def set_defaults(transform: SpecAware, **options: Any) -> None:
    """Set options that the next source may replace."""
    for name, value in options.items():
        setattr(transform, name, value)
    checked = {name: getattr(transform, name) for name in options}
    transform.defaults = _defaults_of(transform) | checked


def own_claim(transform: SpecAware, name: str) -> Claim:
    """Return an option's value, as stated or as a guess that any knowledge of a source beats."""
    value = getattr(transform, name)
    defaults = transform.defaults or {}
    is_default = name in defaults and not isinstance(value, Tensor) and value == defaults[name]
    return Claim(value, Origin.GUESS if is_default else Origin.STATED)


def changes_by(transform: SpecAware, **decided: Claim) -> dict[str, Any]:
    """Return those of the decided options whose values the transform does not have yet."""
    return {
        name: claim.value
        for name, claim in decided.items()
        if claim.origin is not Origin.STATED and claim.value not in (None, getattr(transform, name))
    }


def for_pixels(transform: Any, spec: PixelSpec) -> Any:
    """Do as `Degradation.for_pixels` for any callable, which may hold transforms of hazegen."""
    if isinstance(transform, SpecAware):
        return transform.for_pixels(spec)
    return bind_to_spec(transform, spec)


def bind_to_spec(transform: Any, spec: PixelSpec) -> Any:
    """Return the transform with all its parts set for pixels that mean `spec`.

    Only what changes is copied, so that a user's own steps keep their state.
    """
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
        set_defaults(transform, **changes)
    return transform


def _check_suits(expected: Expectation, spec: PixelSpec) -> None:
    if expected.optical and is_sar(spec):
        evidence = f"in the domain {spec.domain}" if spec.domain else "by the names of their bands"
        raise InputError(f"The images are SAR, {evidence}, but haze is for optical images.")
    domain, origin = expected.domain
    if spec.domain and origin is Origin.STATED and domain != spec.domain:
        raise InputError(
            f"The images are in the domain {spec.domain}, but the transform was given the domain "
            f"{domain}; give both the same, or leave out the transform's."
        )


def is_sar(spec: PixelSpec) -> bool:
    """Tell whether the pixels have a SAR domain, or every band is named for a polarisation."""
    if spec.domain:
        return True
    if not spec.band_names:
        return False
    return all(name.upper().rpartition("_")[2] in POLARISATIONS for name in spec.band_names)


def expectation(transform: Any) -> Expectation:
    """Return what a transform and its parts take their input for. The first to say decides."""
    parts = [part for part in parts_of(transform) if isinstance(part, SpecAware)]
    found = [part._expects() for part in parts]
    domain = decide(each.domain for each in found)
    return Expectation(
        optical=any(each.optical for each in found) and not domain.value,
        full_scale=next((each.full_scale for each in found if each.full_scale), None),
        domain=domain,
        reading=next((part.reading for part in parts if part.reading), None),
    )


def parts_of(transform: Any) -> Iterator[Any]:
    """Yield the transform, and all that it holds, at any depth."""
    yield transform
    for children in _children(transform).values():
        for child in children:
            yield from parts_of(child)


def _children(transform: Any) -> dict[str, list[Any]]:
    """Return what a transform holds directly, by the name of the attribute."""
    attributes = getattr(transform, "__dict__", {})
    found = {name: [attributes[name]] for name in _WRAPPED if callable(attributes.get(name))}
    if attributes.get("_modules"):
        found["_modules"] = list(attributes["_modules"].values())
    if isinstance(attributes.get("transforms"), list | tuple):
        found["transforms"] = list(attributes["transforms"])
    return found


def _changed_parts(transform: Any, change: Callable[[Any], Any]) -> dict[str, Any]:
    """Return new values for the attributes that hold a child which `change` replaces."""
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
