"""The waterline of an image file, as files for a GIS and a picture to check it by."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

from hazegen import analysis, io
from hazegen import functional as F
from hazegen._core.figures import sar_picture
from hazegen._core.files import write_text
from hazegen.options import ReadOptions, WaterOptions, check_names

from ._jobs import Job, PathLike, Report, Result, domain_remark, run_jobs, with_data

_OVERLAY_SIDE = 2048


class WaterFiles(NamedTuple):
    mask: Path
    line: Path
    overlay: Path
    bodies: Path


def waterline(
    source: PathLike,
    output: PathLike,
    *,
    overwrite: bool = False,
    report: Report = None,
    **options: Any,
) -> list[Result]:
    """Find water in SAR, and write a mask, a GeoJSON line, an overlay and each body's area.

    The arguments are those of `haze`, with the flags of `hazegen waterline` as options. `output`
    is a folder, or the name of the mask.
    """
    check_names(options, WaterOptions, ReadOptions)
    settings = WaterOptions.among(options)
    given = settings.keywords() | {"domain": settings.stated("domain")}
    read = ReadOptions.among(options).read_arguments(given["domain"])

    def files_of(job: Job) -> dict[Path, None]:
        either = (_water_files(job, job.output == Path(output), geo) for geo in (False, True))
        return dict.fromkeys(path for files in either for path in files)

    def work(job: Job, reader: io.ImageReader) -> list[str]:
        return _waterline(job, reader, given, named_by_user=job.output == Path(output))

    return run_jobs(source, output, overwrite, report, read, work, files_of)


def _water_files(job: Job, named_by_user: bool, georeferenced: bool) -> WaterFiles:
    def beside(ending: str) -> Path:
        return job.output.with_name(job.output.stem + ending)

    mask = job.output if named_by_user else beside("_mask.tif" if georeferenced else "_mask.png")
    return WaterFiles(mask, beside("_line.geojson"), beside("_overlay.png"), beside("_bodies.csv"))


def _waterline(
    job: Job, reader: io.ImageReader, options: Mapping[str, Any], *, named_by_user: bool
) -> list[str]:
    """Write the mask, the line, the overlay and the areas; return remarks on them."""
    info, pixels = reader.info, with_data(reader.read(), job.source)
    stated, options = options["domain"], {**options, "domain": info.domain or options["domain"]}
    water = analysis.detect_water(pixels, **options)
    placed = bool(info.transform or info.gcps)
    files, area = _water_files(job, named_by_user, placed), io.pixel_area(info)
    rows = [
        f"{label},{count},{'' if area is None else format(count * area, '.1f')}\n"
        for label, count in enumerate(water.areas.tolist(), 1)
    ]
    io.write_mask(files.mask, water.mask, like=info, valid=water.valid, overwrite=job.overwrite)
    io.write_lines(files.line, analysis.trace_waterline(water), like=info, overwrite=job.overwrite)
    overlay = _overlay(pixels, water, options["domain"])
    io.write_image(files.overlay, overlay, overwrite=job.overwrite)
    write_text(
        files.bodies, "".join(["label,pixels,square_metres\n", *rows]), overwrite=job.overwrite
    )

    if water.reason:
        return [f"no water. {water.reason}"]
    total, bodies = int(water.areas.sum()), f"{len(rows)} bodies" if len(rows) > 1 else "1 body"
    size = f"{total} pixels" if area is None else f"{total * area / 1e6:.4g} km2"
    return [
        f"{total / int(water.valid.sum()):.1%} water ({size}) in {bodies}",
        f"threshold {water.threshold:.4g} ({domain_remark(info, stated)})",
        "line in longitude and latitude" if area else "line in pixels (no georeferencing)",
    ]


def _overlay(pixels: Tensor, water: analysis.WaterDetection, domain: Any) -> Tensor:
    factor = math.ceil(max(pixels.shape[1:]) / _OVERLAY_SIDE)
    picture = sar_picture(F.multilook(pixels, factor=factor, domain=domain), domain)
    mask, line = (
        max_pool2d(layer[None].float(), factor, ceil_mode=True) > 0
        for layer in (water.mask, water.line)
    )
    blue, yellow = torch.tensor([[0.1, 0.4, 1.0], [1.0, 0.9, 0.0]]).view(2, 3, 1, 1)
    return torch.where(line, yellow, torch.where(mask, picture.lerp(blue, 0.35), picture))
