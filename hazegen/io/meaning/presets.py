"""Deciding whether a source is SAR, and in which domain, or else which sensor's preset fits it."""

from dataclasses import replace
from typing import NamedTuple, get_args

import numpy as np

from hazegen._core.sar import Domain
from hazegen.errors import ScaleError
from hazegen.io.formats.base import Identity, RasterSource
from hazegen.io.meaning.units import holds_scaled_floats
from hazegen.io.products.earth_engine import domain_of_export, identify_export
from hazegen.io.products.registry import identify_file
from hazegen.io.request import ReadRequest
from hazegen.options.sensors import SENSORS
from hazegen.spec import NO_CLAIM, Claim, Origin, decide


class Presets(NamedTuple):
    for_bands: Claim
    for_units: Claim
    """For the scale and the fill that no metadata gives."""
    note: str | None = None


def with_defaults(source: RasterSource, read: ReadRequest) -> ReadRequest:
    """Fill what the caller left open with those of the request's defaults that suit the source."""
    defaults = read.defaults
    if read.bands is None:
        read = replace(read, bands=defaults.bands)
    if read.nodata is None and source.nodata is None:
        read = replace(read, nodata=defaults.nodata)
    if read.sensor or not (defaults.sensor or defaults.scale or defaults.offset):
        return read
    is_tagged = any(scale != 1 for scale in source.scales) or any(source.offsets)
    if stated_domain(source) or (is_tagged and source.identity):
        return read
    if defaults.sensor and SENSORS[defaults.sensor].has_bytes != (source.dtype == np.uint8):
        return read

    read = replace(read, sensor=defaults.sensor)
    if is_tagged:
        return read
    if read.scale is not None:  # A scale of the user's own is not joined to another's offset.
        return replace(read, offset=read.offset or 0.0)
    if source.identity or source.dtype == np.uint8 or holds_scaled_floats(source):
        return read
    offset = defaults.offset if read.offset is None else read.offset
    return replace(read, scale=defaults.scale, offset=offset)


def stated_domain(source: RasterSource) -> str | None:
    tags = dict(source.tags)
    is_sentinel1 = tags.get("TIFFTAG_IMAGEDESCRIPTION", "").startswith("Sentinel-1")
    if is_sentinel1 and source.dtype == np.uint16:
        return "amplitude"
    stated = source.domain or tags.get("SAR_DOMAIN")
    return stated if stated in get_args(Domain) else None


def choose_domain(source: RasterSource, read: ReadRequest) -> Claim:
    given = read.domain
    default = read.default_domain
    if source.dtype.kind == "c":  # It can give any.
        return decide([Claim(given, Origin.STATED), Claim(default or "amplitude", Origin.DEFAULT)])
    stated = stated_domain(source)
    message = f"By its metadata, {source.path} holds {stated}, not {given}"
    # A product's own files leave no doubt, but other programs copy tags whatever they do to values.
    if source.domain and given not in (None, stated):
        raise ScaleError(f"{message}; leave out --domain.")
    claims = Claim(given, Origin.STATED), Claim(stated, Origin.METADATA)
    found = decide(claims, lambda *_: f"{message}; --domain {given} is followed.")
    if found.value:
        return found
    is_as_exported = not read.sensor and read.scale is None and read.offset is None
    if is_as_exported and (exported := domain_of_export(source)):
        return Claim(exported, Origin.NAME)
    return decide([Claim(default, Origin.DEFAULT)])


def choose_presets(source: RasterSource, read: ReadRequest) -> Presets:
    """Choose the sensor presets for a source's bands and for its units.

    A preset is a default, whether a recipe or the user names it; `scale` overrules all.
    """
    given = Claim(SENSORS[read.sensor], Origin.DEFAULT) if read.sensor else NO_CLAIM
    identity, has_product_units = _identify(source, read)
    if not (identity and identity.presets):
        return Presets(given, given)
    found = Claim(identity.presets[0], identity.origin)
    if identity.spans_type:
        if not given.value or given.value.wavelengths == found.value.wavelengths:
            return Presets(found, found)
    elif has_product_units and source.dtype == np.uint8 and not found.value.has_bytes:
        return Presets(given, given)  # Bytes cannot hold the counts of a 16-bit product.
    if given.value in identity.presets:
        return Presets(given._replace(origin=min(given.origin, found.origin)), given)
    if not (read.sensor or has_product_units):
        for_bands = found if any(source.descriptions) else given
        return Presets(for_bands, given, identity.note)

    def contradiction(best: Claim, other: Claim) -> str:
        return (
            f"{source.path}: By its names it is {best.value.name}, whose bands, scale and offset "
            f"are used in place of those of {read.sensor}. --scale and --offset overrule them."
        )

    best = decide([found, given], contradiction)
    return Presets(best, best, identity.note if best is found else None)


def _identify(source: RasterSource, read: ReadRequest) -> tuple[Identity | None, bool]:
    """Identify the product that a source is or was made from.

    The second result says whether the source is likely to have the units of that product.
    """
    if source.identity:
        return source.identity, True
    by_name = identify_file(source.path, source.descriptions)
    export = identify_export(source)
    if export and (by_name is None or export.presets[0] in by_name.presets):
        # A scale of the user's own must not be joined to the product's offset.
        return export, read.scale is None
    return by_name, False  # A single file may hold anything made from its product.
