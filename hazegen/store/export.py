"""A dataset file as folders of images with matching names."""

import csv
import math
import os
import shutil
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from rasterio.crs import CRS

from hazegen import io
from hazegen._core.files import Progress, writing
from hazegen.errors import InputError
from hazegen.io.internal import plain_info

from .file import PairFile, pixels_with_nan
from .format import SPLITS, Header, checksum, damaged

_METADATA = "metadata.csv"


def export(
    path: str | os.PathLike[str],
    folder: str | os.PathLike[str],
    *,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> None:
    """Write SPLIT/GT and SPLIT/hazy, speckled or degraded, with matching names, and a CSV.

    8-bit grey and RGB pairs become PNG files, and all others GeoTIFF. No value is changed.

    Args:
        path: The dataset file.
        folder: Where to write.
        overwrite: Replace an earlier export there, once the new one is whole.
    """
    folder = Path(folder)
    with PairFile(path) as file, writing(folder):
        taken = [folder / name for name in (*SPLITS, _METADATA) if (folder / name).exists()]
        if taken and not (overwrite and (folder / _METADATA).is_file()):
            remedy = ", or use --overwrite" if (folder / _METADATA).is_file() else ""
            raise InputError(f"{taken[0]} exists already; choose another folder{remedy}.")
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".hazegen-", dir=folder) as name:
            new = Path(name, "new")
            new.mkdir()
            _write_all(file, new, progress)
            for old in taken:
                shutil.move(old, name)
            for made in list(new.iterdir()):
                made.rename(folder / made.name)


def _write_all(file: PairFile, folder: Path, progress: Progress | None) -> None:
    header, kind = file.header, file.header.kind
    folders = {name: name.replace("degraded", kind.adjective) for name in kind.pictures}
    folders["clean"] = "GT"
    small = [name for name, column in header.columns.items() if not column.is_image]
    small.remove("checksum")
    rows = ((split, row) for split in SPLITS for row in range(header.counts[split]))
    # The byte-order mark tells Excel that the names are UTF-8.
    with (folder / _METADATA).open("w", newline="", encoding="utf-8-sig") as text:
        table = csv.writer(text)
        table.writerow(["split", "name", "level_name", *small])
        for done, (split, row) in enumerate(rows, 1):
            sample = file.row(split, row, header.columns)
            if checksum(sample) != sample["checksum"]:
                raise damaged(file.path, f"{split} sample {row} fails its checksum")
            written = [
                _write_image(
                    folder / split / folders.get(key, key), row, sample, key, header, key in folders
                )
                for key in (*kind.pictures, *kind.masks)
                if key in sample
            ]
            cells = [header.level_names[sample["level"]], *(sample[name] for name in small)]
            table.writerow([split, written[0].name, *map(_cell, cells)])
            if progress:
                progress("Exporting", done, sum(header.counts.values()))


def _write_image(
    folder: Path, row: int, sample: dict[str, Any], key: str, header: Header, is_picture: bool
) -> Path:
    stored = sample[key].reshape(-1, *sample[key].shape[-2:])
    dtype = "uint8" if stored.dtype == bool else stored.dtype.name
    is_png = sample["clean"].dtype == np.uint8 and len(sample["clean"]) in (1, 3)
    is_png = is_png and stored.min() >= 0 and stored.max() <= 255
    path = folder / f"{row:07d}{'.png' if is_png else '.tif'}"
    like = replace(plain_info(path, *stored.shape), dtype="uint8" if is_png else dtype)
    pixels = stored.astype(np.float64)
    if not is_png:
        if not math.isnan(sample["transform"][0]):
            crs = CRS.from_string(sample["crs"]).to_wkt() if sample["crs"] else None
            like = replace(like, crs=crs, transform=tuple(sample["transform"]))
        if is_picture:
            like = replace(like, storage=replace(like.storage, descriptions=header.band_names))
            pixels[np.isnan(pixels_with_nan(sample, key))] = np.nan
    io.write_image(path, torch.from_numpy(pixels), like=like)
    return path


def _cell(value: Any) -> str:
    if not isinstance(value, str):
        return " ".join(map(str, np.ravel(value)))
    # A spreadsheet would run these as formulas.
    return f"'{value}" if value.startswith(("=", "+", "-", "@", "\t", "\r")) else value
