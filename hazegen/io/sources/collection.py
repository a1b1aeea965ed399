"""Checks and messages for a collection of source images."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

from hazegen import io
from hazegen._core.checks import format_list
from hazegen.errors import InputError
from hazegen.options.sensors import band_key
from hazegen.spec import Origin, same_bands

# Of small real chips in the right order, about one in fifty raises a doubt.
_DOUBTED_BY_CHANCE = 0.15


def assumption_notes(infos: Iterable[io.ImageInfo]) -> list[str]:
    files: dict[str, list[str]] = defaultdict(list)
    for info in infos:
        for assumption in info.assumptions:
            files[assumption].append(info.path.name)
    return [f"{format_list(names)}: {assumption}" for assumption, names in files.items()]


def order_doubts(infos: Sequence[io.ImageInfo]) -> list[str]:
    """Return at most one message that doubts the order of the bands.

    There is none if so few files raise a doubt that chance explains it.
    """
    doubted = [info for info in infos if info.order_doubt]
    if len(doubted) <= _DOUBTED_BY_CHANCE * len(infos):
        return []
    first = doubted[0]
    share = f" This holds for {len(doubted)} of {len(infos)} files." if len(infos) > 1 else ""
    return [f"{first.path}: {first.order_doubt}{share}"]


def odd_orders(infos: Sequence[io.ImageInfo]) -> dict[Path, str]:
    """Say why to leave out each of the few files whose bands were guessed to be in another order.

    Among thousands of like chips, some mislead the guess. They must not get the rest refused.
    """
    guessed = [info for info in infos if info.origins.bands is Origin.GUESS]
    if not guessed:
        return {}
    usual, count = Counter(info.band_names for info in guessed).most_common(1)[0]
    if len(guessed) - count > _DOUBTED_BY_CHANCE * len(guessed):
        return {}
    return {
        info.path: f"{info.path} seems to have its bands in another order than most of the files."
        for info in guessed
        if info.band_names != usual and sorted(info.band_names) == sorted(usual)
    }


def check_size(info: io.ImageInfo, tile: int) -> None:
    if min(info.height, info.width) < tile:
        raise InputError(
            f"{info.path} is {info.height} x {info.width} pixels, smaller than the tile of {tile}; "
            f"use --tile {min(info.height, info.width)} or less."
        )


def no_source_error(source: str | os.PathLike[str], problems: Sequence[str]) -> InputError:
    if len(problems) == 1:
        return InputError(problems[0])
    return InputError(f"No image in {source} can be used:\n  " + format_list(problems, "\n  "))


def check_alike(
    infos: Iterable[io.ImageInfo], describe: Callable[[io.ImageInfo], str], remedy: str
) -> None:
    """Refuse images that `describe` tells apart, naming the files of each kind."""
    kinds: dict[str, list[str]] = defaultdict(list)
    for info in infos:
        kinds[describe(info)].append(str(info.path))
    if len(kinds) > 1:
        rarest_first = sorted(kinds.items(), key=lambda kind: len(kind[1]))
        lines = "".join(f"\n  {kind}: {format_list(paths)}" for kind, paths in rarest_first)
        raise InputError(f"The images are not alike. {remedy}{lines}")


def check_bands(infos: Sequence[io.ImageInfo]) -> None:
    """Refuse sources whose bands differ in number, in order or in what they measure."""
    check_alike(
        infos, _band_count, "Choose common bands with --bands, or keep one kind in the folder."
    )
    _check_same_bands(infos)
    check_alike(
        infos,
        lambda info: info.domain or "optical",
        "Keep one kind in the folder, or give --domain.",
    )


def _band_count(info: io.ImageInfo) -> str:
    return f"{info.bands} bands" if info.bands > 1 else f"{info.bands} band"


def _check_same_bands(infos: Sequence[io.ImageInfo]) -> None:
    """Refuse a named band that has another place in another image, and other wavelengths."""
    all_have_wavelengths = all(info.wavelengths for info in infos)
    reference = next((info for info in infos if info.wavelengths), None)
    distinct = {(info.band_names, info.wavelengths): info for info in infos}
    first_seen: dict[object, tuple[int, io.ImageInfo]] = {}
    for info in distinct.values():
        for place, band in _named_bands(info, with_wavelengths=all_have_wavelengths):
            earlier_place, earlier = first_seen.setdefault(band, (place, info))
            if earlier_place != place:
                raise _different_bands_error(earlier, info)
        if reference is None or not info.wavelengths:
            continue
        if not same_bands(info.wavelengths, reference.wavelengths or ()):
            raise _different_bands_error(reference, info)


def _named_bands(
    info: io.ImageInfo, *, with_wavelengths: bool
) -> Iterator[tuple[int, tuple[str, float | None]]]:
    """Yield the place and the identity of each band that has a name of its own."""
    for place, name in enumerate(info.band_names):
        if re.fullmatch(r"band\d+", name) or info.band_names.count(name) > 1:
            continue
        # One name may mean other light on another satellite.
        wavelength = info.wavelengths[place] if with_wavelengths and info.wavelengths else None
        yield place, (band_key(name), wavelength)


def _different_bands_error(one: io.ImageInfo, other: io.ImageInfo) -> InputError:
    return InputError(
        f"The images differ in their bands or their order: {one.path} has "
        f"{format_list(one.band_names)}, and {other.path} has {format_list(other.band_names)}. "
        "Name the bands that you want with --bands, which reads them in one order. For "
        "several satellites, name colours, as in --bands blue,green,red,nir."
    )
