"""Despeckling image files."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from hazegen import functional as F
from hazegen import io
from hazegen._core.types import PathLike, Window
from hazegen._core.warning import warn
from hazegen.functional.speckle.estimation import fit_speckle
from hazegen.io.overview import read_overview, shrink_factor
from hazegen.io.request import ReadRequest
from hazegen.options import DespeckleOptions, ReadOptions, check_names
from hazegen.scenes.blocks import (
    BLOCK,
    Blocks,
    blended_blocks,
    edge_of_swath,
    with_context,
    write_blocks,
)
from hazegen.scenes.jobs import Job, Report, Result, check_has_data, domain_remark, run_jobs
from hazegen.spec import Claim
from hazegen.targets.readers import coarser
from hazegen.transforms import Despeckle
from hazegen.transforms.despeckle import METHODS, method_options

# The margin round a block is a multiple of this.
_MARGIN_STEP = 64
# No product has nearly so many.
_NO_SPECKLE_LOOKS = 1000
# These measure the noise in their own way when the looks are not given.
_SELF_CALIBRATING = ("wavelet", "wsvr")


def despeckle(
    source: PathLike,
    output: PathLike,
    *,
    overwrite: bool = False,
    report: Report = None,
    **options: Any,
) -> list[Result]:
    """Remove speckle from images, keeping their type, nodata and georeferencing.

    The arguments are those of `haze`, with the flags of `hazegen despeckle` as options.
    """
    check_names(options, DespeckleOptions, ReadOptions)
    settings = DespeckleOptions.among(options)
    given = settings.keywords()
    domain = settings.claim("domain")
    is_wavelet = given.keys() & {"rule", "wavelet", "levels", "thresholding"}
    given.setdefault("method", "wavelet" if is_wavelet else "auto")
    transform = Despeckle(**given)
    read = ReadRequest.of(ReadOptions.among(options), domain)
    return run_jobs(source, output, overwrite, report, read, partial(_despeckle, transform, domain))


def _despeckle(despeckle: Despeckle, domain: Claim, job: Job, reader: io.ImageReader) -> list[str]:
    method = despeckle.method
    options = dict(despeckle.options)
    info = reader.info
    remarks = [method, domain_remark(reader.info, domain)]
    options["domain"] = info.domain or domain.value
    check_has_data(reader)
    whole = None
    if method == "multilook":
        factor = options.get("factor", 2)
        blocks = _multilooked(reader, factor, options["domain"])
        return remarks + write_blocks(job, reader, coarser(info, factor, factor), blocks)
    unknown = {"looks", "correlation"}.intersection(method_options(method)) - options.keys()
    if unknown and method not in _SELF_CALIBRATING:
        # One estimate for the scene, so that all blocks are filtered alike.
        overview = read_overview(reader)
        for name, value in _estimates(overview, unknown, options, info).items():
            options[name] = value
            remarks.append(f"estimated {name.replace('_', ' ')} {value:.3g}")
        if shrink_factor(info) == 1:  # The overview is the scene, which need not be read again.
            whole = overview

    def compute(window: Window) -> Tensor:
        top, left, height, width = window
        if whole is None:
            pixels = reader.read(window)
        else:
            pixels = whole[:, top : top + height, left : left + width]
        edge = edge_of_swath(pixels, window, info, options["domain"])
        return pixels.where(edge, METHODS[method](pixels.masked_fill(edge, torch.nan), **options))

    blocks = blended_blocks(info, with_context(info, compute, _margin(options)))
    return remarks + write_blocks(job, reader, info, blocks)


def _estimates(
    overview: Tensor, unknown: set[str], options: dict[str, Any], info: io.ImageInfo
) -> dict[str, float]:
    """Estimate the values of the `unknown` options from the scene's speckle."""
    fitted = fit_speckle(overview[None], options["domain"])
    if "looks" in unknown and fitted.looks.item() > _NO_SPECKLE_LOOKS:
        warn(
            f"{info.path} shows no speckle from one pixel to the next, so little is removed. "
            "If it was enlarged, as web exports can be, despeckle it at the product's own "
            "pixel size; --resolution gives that."
        )
    if "correlation" in unknown and "vertical_correlation" not in options:
        unknown = unknown | {"vertical_correlation"}
    return {name: value.item() for name, value in fitted._asdict().items() if name in unknown}


def _margin(options: dict[str, Any]) -> int:
    """Return how far a block must see: beyond a window, a Gaussian or the coarsest wavelet."""
    reach = max(options.get("window", 0), 4 * options.get("sigma", 0))
    for_filters = _MARGIN_STEP * (1 + int(reach) // _MARGIN_STEP)
    for_wavelets = 8 * 2 ** options.get("levels", 0)
    return max(for_filters, for_wavelets)


def _multilooked(reader: io.ImageReader, factor: int, domain: Any) -> Blocks:
    info = reader.info
    step = factor * max(1, BLOCK // factor)
    average = partial(F.multilook, factor=factor, domain=domain)
    for top in range(0, info.height, step):
        for left in range(0, info.width, step):
            window = (top, left, min(step, info.height - top), min(step, info.width - left))
            pixels = reader.read(window)
            averaged = average(pixels)
            if (edge := edge_of_swath(pixels, window, info, domain)).any():
                of_data = average(pixels.masked_fill(edge, torch.nan))
                averaged = averaged.where(of_data.isnan(), of_data)
            yield top // factor, left // factor, averaged
