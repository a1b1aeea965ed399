"""Speckling and despeckling image files."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch
from scipy import special
from torch import Tensor

from hazegen import functional as F
from hazegen import io
from hazegen._recipe import SpeckleOptions
from hazegen.functional._speckle._estimation import fit_speckle
from hazegen.io._info import Window
from hazegen.transforms import Despeckle
from hazegen.transforms._despeckle import METHODS, method_options

from .._degradations import make_speckle, speckle_levels
from .._overview import read_overview
from ._blocks import BLOCK, Blocks, blended_blocks, with_context, write_blocks
from ._jobs import Job, open_scene, with_data

_CONTEXT = 64
# These measure the noise in their own way when the looks are not given.
_SELF_CALIBRATING = ("wavelet", "wsvr")


def speckle_scene(
    job: Job, read: Mapping[str, Any], options: SpeckleOptions, seed: int
) -> list[str]:
    """Write the speckled image, and return remarks on it. Of several strengths, one is drawn."""
    generator = job.generator(seed)
    name, values = speckle_levels(options, (1.0,))
    strength = values[int(torch.randint(len(values), (), generator=generator))]
    low, high = options.correlation
    correlation = low + (high - low) * torch.rand((), generator=generator).item()
    fixed = options.model_copy(update={"correlation": (correlation, correlation)})
    speckle = make_speckle(fixed, strength)
    with open_scene(job.source, read) as reader:
        info = reader.info
        with_data(read_overview(reader), job.source)

        def field(window: Window) -> Tensor:
            blank = torch.ones(info.bands, *window[2:])
            return speckle.degrade(blank, generator=generator).record["speckle"]

        def speckled(top: int, left: int, factor: Tensor) -> tuple[int, int, Tensor]:
            clean = reader.read((top, left, factor.shape[1], factor.shape[2]))
            return top, left, speckle.replay(clean, {"speckle": factor})

        mix = _gamma_blend(strength) if correlation else lambda earlier, later, weight: later
        blocks = (speckled(*block) for block in blended_blocks(info, field, mix))
        return [f"{name} {strength:g}", options.domain, *write_blocks(job, info, blocks)]


def _gamma_blend(looks: float) -> Callable[[Tensor, Tensor, Tensor], Tensor]:
    """Blend two correlated fields as Gaussians; a plain average would have more looks."""

    def gaussian(field: Tensor) -> Tensor:
        rank = torch.special.gammainc(torch.tensor(looks).double(), looks * field.double())
        return torch.special.ndtri(rank.clamp(1e-12, 1 - 1e-12))

    def mix(earlier: Tensor, later: Tensor, weight: Tensor) -> Tensor:
        blend = (1 - weight).sqrt() * gaussian(earlier) + weight.sqrt() * gaussian(later)
        return torch.from_numpy(special.gammaincinv(looks, special.ndtr(blend.numpy())) / looks)

    return mix


def despeckle_scene(job: Job, read: Mapping[str, Any], despeckle: Despeckle) -> list[str]:
    """Write the despeckled image, and return remarks on it."""
    method, options = despeckle.method, dict(despeckle.options)
    with open_scene(job.source, read) as reader:
        info, remarks = reader.info, [method, options["domain"]]
        overview = with_data(read_overview(reader), job.source)
        if method == "multilook":
            factor = options.get("factor", 2)
            blocks = _multilooked(reader, factor, options["domain"])
            return remarks + write_blocks(job, _coarser(info, factor), blocks)
        unknown = {"looks", "correlation"}.intersection(method_options(method)) - options.keys()
        if unknown and method not in _SELF_CALIBRATING:
            # One estimate for the scene, so that all blocks are filtered alike.
            fitted = fit_speckle(overview[None], options["domain"])
            for name in sorted(unknown, reverse=True):
                options[name] = getattr(fitted, name).item()
                remarks.append(f"estimated {name} {options[name]:.3g}")
        del overview

        def compute(window: Window) -> Tensor:
            return METHODS[method](reader.read(window), **options)

        reach = max(options.get("window", 0), 4 * options.get("sigma", 0))
        margin = max(_CONTEXT * (1 + int(reach) // _CONTEXT), 8 << options.get("levels", 0))
        blocks = blended_blocks(info, with_context(info, compute, margin))
        return remarks + write_blocks(job, info, blocks)


def _multilooked(reader: io.ImageReader, factor: int, domain: Any) -> Blocks:
    info, step = reader.info, factor * max(1, BLOCK // factor)
    for top in range(0, info.height, step):
        for left in range(0, info.width, step):
            window = (top, left, min(step, info.height - top), min(step, info.width - left))
            averaged = F.multilook(reader.read(window), factor=factor, domain=domain)
            yield top // factor, left // factor, averaged


def _coarser(info: io.ImageInfo, factor: int) -> io.ImageInfo:
    transform = info.transform
    if transform is not None:
        a, b, c, d, e, f = transform
        transform = (a * factor, b * factor, c, d * factor, e * factor, f)
    return replace(
        info,
        height=-(-info.height // factor),
        width=-(-info.width // factor),
        transform=transform,
        gcps=tuple(p._replace(row=p.row / factor, col=p.col / factor) for p in info.gcps),
        storage=replace(info.storage, rpcs=()),
    )
