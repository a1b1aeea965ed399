"""The waterline of an image file, as files for a GIS and a picture to check it by."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from hazegen import analysis, io
from hazegen import functional as F
from hazegen._core.files import Progress, write_text
from hazegen._core.types import PathLike
from hazegen.analysis.water.bodies import strips
from hazegen.analysis.water.edges import trace
from hazegen.analysis.water.search import WaterMap, find_water
from hazegen.analysis.water.settings import WaterSettings
from hazegen.figures import sar_preview
from hazegen.io.labels import write_mask_rows
from hazegen.io.request import ReadRequest
from hazegen.options import ReadOptions, WaterOptions, check_names
from hazegen.scenes.jobs import Job, Report, Result, check_has_data, domain_remark, run_jobs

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
    progress: Progress | None = None,
    **options: Any,
) -> list[Result]:
    """Find water in SAR, and write a mask, a GeoJSON line, an overlay and each body's area.

    The arguments are those of `haze`, with the flags of `hazegen waterline` as options. `output`
    is a folder, or the name of the mask. `progress` is called with a stage, its blocks done and
    their total.
    """
    check_names(options, WaterOptions, ReadOptions)
    settings = WaterOptions.among(options)
    read = ReadRequest.of(ReadOptions.among(options), settings.claim("domain"))

    def files_of(job: Job) -> dict[Path, None]:
        """List a job's files for a plain and a georeferenced scene, as it is not open yet."""
        named_by_user = job.output == Path(output)
        plain = _water_files(job, named_by_user, georeferenced=False)
        georeferenced = _water_files(job, named_by_user, georeferenced=True)
        return dict.fromkeys([*plain, *georeferenced])

    def work(job: Job, reader: io.ImageReader) -> list[str]:
        return _waterline(job, reader, settings, job.output == Path(output), progress)

    return run_jobs(source, output, overwrite, report, read, work, files_of)


def _water_files(job: Job, named_by_user: bool, georeferenced: bool) -> WaterFiles:
    def beside(ending: str) -> Path:
        return job.output.with_name(job.output.stem + ending)

    mask = job.output
    if not named_by_user:
        mask = beside("_mask.tif" if georeferenced else "_mask.png")
    return WaterFiles(mask, beside("_line.geojson"), beside("_overlay.png"), beside("_bodies.csv"))


def _waterline(
    job: Job,
    reader: io.ImageReader,
    options: WaterOptions,
    named_by_user: bool,
    progress: Progress | None,
) -> list[str]:
    """Write the mask, the line, the overlay and the areas; return remarks on them."""
    info = reader.info
    stated = options.claim("domain")
    check_has_data(reader)
    domain: Any = info.domain or stated.value
    settings = WaterSettings(**options.keywords() | {"domain": domain})
    shape = (info.height, info.width)
    found = find_water(reader.read, shape, settings, progress)
    files = _water_files(job, named_by_user, georeferenced=bool(info.transform or info.gcps))
    pixel_area = io.pixel_area(info)
    body_sizes = sorted(found.bodies.areas[1:].tolist(), reverse=True)
    overlay = _overlay(reader, found, settings)
    reader.close()
    water = found.water.__getitem__
    valid = found.valid.__getitem__
    write_mask_rows(files.mask, water, valid, info, job.overwrite)
    io.write_lines(files.line, trace(water, valid, shape), like=info, overwrite=job.overwrite)
    io.write_image(files.overlay, overlay, overwrite=job.overwrite)
    write_text(files.bodies, _table_of_bodies(body_sizes, pixel_area), overwrite=job.overwrite)

    units = domain_remark(info, stated)
    if found.is_picture:
        units = "an 8-bit image, whose stretch was undone"
    return _remarks(found, body_sizes, pixel_area, units)


def _table_of_bodies(body_sizes: list[int], pixel_area: float | None) -> str:
    rows = ["label,pixels,square_metres\n"]
    for label, pixels in enumerate(body_sizes, 1):
        square_metres = "" if pixel_area is None else f"{pixels * pixel_area:.1f}"
        rows.append(f"{label},{pixels},{square_metres}\n")
    return "".join(rows)


def _remarks(
    found: WaterMap, body_sizes: list[int], pixel_area: float | None, units: str
) -> list[str]:
    if found.reason:
        return [units, f"no water. {found.reason}"]
    total = sum(body_sizes)
    bodies = f"{len(body_sizes)} bodies" if len(body_sizes) > 1 else "1 body"
    size = f"{total} pixels" if pixel_area is None else f"{total * pixel_area / 1e6:.4g} km2"
    return [
        f"{total / found.valid.count():.1%} water ({size}) in {bodies}",
        f"threshold {found.threshold:.4g} ({units})",
        "line in longitude and latitude" if pixel_area else "line in pixels (no georeferencing)",
    ]


def _overlay(reader: io.ImageReader, found: WaterMap, settings: WaterSettings) -> Tensor:
    shape = found.water.shape
    factor = math.ceil(max(shape) / _OVERLAY_SIDE)
    pieces = []
    for rows in strips(shape, factor):
        pixels = reader.read((rows.start, 0, rows.stop - rows.start, shape[1]))
        masks = torch.from_numpy(np.stack([found.water[rows], found.valid[rows]]))
        shares = avg_pool2d(masks.float(), factor, ceil_mode=True)
        averaged = F.multilook(pixels, factor=factor, domain=settings.domain)
        pieces.append(torch.cat([shares, averaged]))
    small = torch.cat(pieces, 1)
    water_share, valid_share = small[:2]
    is_water = water_share > valid_share / 2
    picture = sar_preview(small[2:], settings.domain)
    is_line = analysis.mask_edges(is_water, operator=settings.edge, valid=valid_share > 0)
    blue, yellow = torch.tensor([[0.1, 0.4, 1.0], [1.0, 0.9, 0.0]]).view(2, 3, 1, 1)
    tinted = torch.where(is_water, picture.lerp(blue, 0.35), picture)
    return torch.where(is_line, yellow, tinted)
