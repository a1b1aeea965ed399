"""Reading any Dataset of pairs. A user's own may have attributes of any name and meaning."""

from dataclasses import replace
from typing import Any, get_args

from hazegen._core.sar import Domain
from hazegen.datasets.stored import HDF5Pairs
from hazegen.datasets.wrappers import sources_of
from hazegen.errors import InputError
from hazegen.spec import PixelSpec


def stored_recipe(dataset: Any) -> dict[str, Any]:
    """Return the options that made the pairs, if they come from a dataset file."""
    source = next(sources_of(dataset))
    return source.recipe if isinstance(source, HDF5Pairs) else {}


def _domain_of(source: Any) -> Domain | None:
    stated = str(getattr(source, "domain", None)).lower()
    return next((domain for domain in get_args(Domain) if domain == stated), None)


def spec_of(dataset: Any, domain: Any = None) -> PixelSpec:
    """Return what the samples' pixels mean, as far as is known. `domain` overrules their own."""
    specs = [
        replace(_own_spec(source), domain=domain or _domain_of(source))
        for source in sources_of(dataset)
    ]
    domains = {spec.domain or "optical" for spec in specs}
    if len(domains) > 1:
        raise InputError(f"The pairs mix {' and '.join(sorted(domains))}; use one kind at a time.")
    return specs[0]


def _own_spec(source: Any) -> PixelSpec:
    spec = getattr(source, "spec", None)
    return spec if isinstance(spec, PixelSpec) else PixelSpec()
