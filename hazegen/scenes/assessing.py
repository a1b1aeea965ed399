"""Judging a despeckled real scene, for which there is no truth."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path, PurePath
from typing import Any

from torch import Tensor

from hazegen import io, models
from hazegen._core.devices import memory_advice
from hazegen._core.types import PathLike, Window
from hazegen._core.warning import warn
from hazegen.errors import InputError
from hazegen.io.formats.output_formats import retyped
from hazegen.io.reader import open_file
from hazegen.io.request import ReadRequest
from hazegen.models.file import is_model_file
from hazegen.options import DespeckleOptions, ReadOptions, check_names
from hazegen.options.training import CallOptions
from hazegen.scenes.blocks import blended_blocks, keep_later
from hazegen.scenes.jobs import check_has_data
from hazegen.scenes.ratio_image import Assessment, assessment
from hazegen.scenes.restoring import restored_block
from hazegen.scoring.alignment import View, aligned
from hazegen.scoring.inference import trained_domain
from hazegen.spec import Claim, Origin, decide
from hazegen.targets.choice import measure_split
from hazegen.targets.measure import with_guessed_domain
from hazegen.targets.readers import Target, open_target
from hazegen.transforms import Despeckle

# A large scene is judged on 3 x 3 windows of this side, which bounds the time and the memory.
_WINDOW_SIDE = 768
_WINDOWS_A_SIDE = 3


def assess(
    source: PathLike,
    despeckled: PathLike | Callable[[Tensor], Tensor] | None = None,
    *,
    pick: int | str | None = None,
    square: int | None = None,
    write_look: PathLike | None = None,
    overwrite: bool = False,
    **options: Any,
) -> Assessment:
    """Judge a despeckler on one real scene. A large scene is judged on nine windows of it.

    Args:
        source: The speckled image or product.
        despeckled: Its despeckled image, a model's file, or a callable from (1, C, H, W) to the
            same; by default `hazegen despeckle` with `options`. For complex data, a model or a
            callable also gets the look-pair score, and so does an image made from `write_look`.
        pick: The index or key of the result among a model's outputs; by default the largest image.
        square: Give a model only squares of this side. It is called as `restore` calls it.
        write_look: Where to write one look of complex data, for another program to despeckle.
        overwrite: Whether that may replace a file.
        **options: Those of `despeckle`.
    """
    check_names(options, DespeckleOptions, ReadOptions)
    settings = DespeckleOptions.among(options)
    path = Path(source)
    square = CallOptions(square=square).square
    if isinstance(despeckled, str | PurePath) and is_model_file(Path(despeckled)):
        despeckled = models.load(despeckled)
    if (square or pick is not None) and not callable(despeckled):
        raise InputError("square and pick go with a model; give one, or leave them out.")
    read = _read_request(path, settings, ReadOptions.among(options), despeckled)
    if despeckled is not None and (unused := set(settings.changed(DespeckleOptions)) - {"domain"}):
        raise InputError(f"{min(unused)} has no effect on an image that is despeckled already.")
    with ExitStack() as opened:
        scene = opened.enter_context(open_file(path, read))
        check_has_data(scene)
        domain = scene.info.domain or "intensity"
        is_complex = scene.info.dtype.startswith("complex")
        if scene.info.origins.domain is Origin.DEFAULT and not is_complex:
            warn(f"{path} is assumed to hold {domain}, which affects the scores; see --domain.", 2)
        looks = None
        if write_look or is_complex:
            target = Target("look-pairs", splits={str(path): measure_split(scene)})
            looks = opened.enter_context(open_target(path, read, target))
        if looks and write_look:
            _write_look(looks, Path(write_look), overwrite)
        if despeckled is None:
            method = Despeckle(**settings.keywords() | {"domain": domain})
            return _assess_function(lambda pixels, window, info: method(pixels), scene, looks)
        if callable(despeckled):
            applied = partial(restored_block, despeckled, pick=pick, square=square)
            with memory_advice("give square=, to cut the scene into smaller squares"):
                return _assess_function(applied, scene, looks)
        result = opened.enter_context(_open_result(despeckled, read, scene.info))
        return _assess_file(result, scene, looks)


def _read_request(
    path: Path, settings: DespeckleOptions, options: ReadOptions, despeckled: object
) -> ReadRequest:
    """Decide how the scene is read.

    For a model from `train`, a domain that nothing states is guessed as `restore` guesses it.
    """
    trained_on = trained_domain(despeckled)
    domain = decide([settings.claim("domain"), Claim(trained_on, Origin.DEFAULT)])
    read = ReadRequest.of(options, domain)
    if trained_on and read.default_domain:
        return with_guessed_domain([path], read)[0]
    return read


def _open_result(path: PathLike, read: ReadRequest, scene: io.ImageInfo) -> io.ImageReader:
    """Open a despeckled file with the bands that were chosen of the scene.

    The file may hold all the bands of the scene's file, or just the chosen ones.
    """
    request = ReadRequest(default_domain=scene.domain or "intensity", scale=read.scale)
    result = open_file(path, request)
    if read.bands is None or result.info.bands <= scene.bands:
        return result
    result.close()
    return open_file(path, replace(request, bands=read.bands))


def _assess_file(
    result: io.ImageReader, scene: io.ImageReader, looks: io.ImageReader | None
) -> Assessment:
    """Judge a despeckled file of the whole scene, or of the look that `write_look` wrote."""
    despeckled = []
    look_pairs = []
    if looks and _shape(result.info) == _shape(looks.info):
        for window in _windows(result.info):
            first, second = looks.read(window).split(scene.info.bands)
            smooth = result.read(window)
            despeckled.append((first, smooth))
            look_pairs.append((smooth, second))
    else:
        _check_same(result.info, scene.info)
        _, like_scene = aligned([View.of_file(scene), View.of_file(result)], None)
        for window in _windows(result.info):
            despeckled.append((scene.read(window), like_scene.read(window)))
    return assessment(despeckled, look_pairs, scene.info.domain or "intensity")


def _write_look(looks: io.ImageReader, path: Path, overwrite: bool) -> None:
    info = retyped(looks.info, "float32")
    info = replace(info, storage=replace(info.storage, loss=None))
    blocks = blended_blocks(info, lambda window: looks.read(window)[: info.bands], keep_later)
    with io.create_image(path, info, overwrite=overwrite) as writer:
        for top, left, pixels in blocks:
            writer.write(pixels, top, left)


def _shape(info: io.ImageInfo) -> tuple[int, int, int]:
    return info.bands, info.height, info.width


def _check_same(result: io.ImageInfo, scene: io.ImageInfo) -> None:
    if _shape(result) != _shape(scene) or result.domain != scene.domain:
        raise InputError(
            f"{result.path} is {result.domain} of shape {_shape(result)}, but {scene.path} is "
            f"{scene.domain} of shape {_shape(scene)}; give the despeckled image of this scene."
        )


def _windows(info: io.ImageInfo) -> list[Window]:
    return [
        (top, left, height, width)
        for top, height in _spans(info.height)
        for left, width in _spans(info.width)
    ]


def _spans(size: int) -> list[tuple[int, int]]:
    """List the start and the length of a window in the middle of each equal part of a side."""
    count = min(_WINDOWS_A_SIDE, math.ceil(size / _WINDOW_SIDE))
    length = min(_WINDOW_SIDE, size // count)
    middles = [(2 * index + 1) * size // (2 * count) for index in range(count)]
    return [(middle - length // 2, length) for middle in middles]


def _assess_function(
    despeckle: Callable[[Tensor, Window, io.ImageInfo], Tensor],
    scene: io.ImageReader,
    looks: io.ImageReader | None,
) -> Assessment:
    info = scene.info
    despeckled = []
    look_pairs = []
    for window in _windows(info):
        speckled = scene.read(window)
        despeckled.append((speckled, despeckle(speckled, window, info)))
    if looks:
        of_a_look = replace(info, height=looks.info.height, width=looks.info.width)
        for window in _windows(of_a_look):
            first, second = looks.read(window).split(info.bands)
            look_pairs.append((despeckle(first, window, of_a_look), second))
            look_pairs.append((despeckle(second, window, of_a_look), first))
    return assessment(despeckled, look_pairs, info.domain or "intensity")
