"""Small products, laid out as the agencies lay them out, with known reflectance."""

import json

import numpy as np
import rasterio
from scipy import ndimage

SENTINEL2 = ["B01", "B02", "B03", "B04", "B05", "B06", "B07", "B08", "B8A", "B09", "B11", "B12"]
METRES = (
    dict.fromkeys(SENTINEL2, 20)
    | dict.fromkeys(["B02", "B03", "B04", "B08"], 10)
    | {"B01": 60, "B09": 60}
)
LANDSAT = "LC08_L2SP_190034_20230821_20230826_02_T1"


def ground(size, bands, seed=0):
    """Reflectance of about 0.03 to 0.3."""
    noise = np.random.default_rng(seed).standard_normal((bands + 1, size, size))
    smooth = ndimage.gaussian_filter(noise, (0, 2, 2))
    smooth /= smooth.std()
    return np.clip(0.15 + 0.04 * smooth[0] + 0.01 * smooth[1:], 0.01, 1)


def save(path, array, metres=10, east=500_000, names=None, **profile):
    path.parent.mkdir(parents=True, exist_ok=True)
    array = array.reshape(-1, *array.shape[-2:])
    profile = {"driver": "GTiff", "crs": "EPSG:32633"} | profile
    if path.suffix == ".jp2":
        profile |= {"driver": "JP2OpenJPEG", "REVERSIBLE": "YES", "QUALITY": 100}
    place = {"transform": rasterio.Affine(metres, 0, east, 0, -metres, 4_000_000)} | profile
    count, height, width = array.shape
    with rasterio.open(
        path, "w", count=count, height=height, width=width, dtype=array.dtype, **place
    ) as file:
        file.write(array)
        if names:
            file.descriptions = names
    return path


def sentinel2_xml(quantification=10000, offsets=(-1000,) * 13, level="BOA"):
    scale, added = (
        ("BOA_QUANTIFICATION_VALUE", "BOA") if level == "BOA" else ("QUANTIFICATION_VALUE", "RADIO")
    )
    listed = "".join(
        f'<{added}_ADD_OFFSET band_id="{i}">{each}</{added}_ADD_OFFSET>'
        for i, each in enumerate(offsets)
    )
    return (
        f'<n1:Product xmlns:n1="urn:x"><{scale} '
        f'unit="none">{quantification}</{scale}>{listed}</n1:Product>'
    )


def safe(folder, size=96, cloud=None, seed=0, east=500_000):
    """An L2A product. Returns it, and its reflectance at 10 m with coarser pixels repeated."""
    root = folder / f"S2A_MSIL2A_2023082{seed}T101031_N0509_R022_T33SWV_20230821T150000.SAFE"
    images, truth = root / "GRANULE/L2A_T33SWV/IMG_DATA", []
    for name, band in zip(SENTINEL2, ground(size, 12, seed), strict=True):
        step = METRES[name] // 10
        counts = (band[::step, ::step] * 10000 + 1000).astype("uint16")
        save(
            images / f"R{10 * step}m/T33SWV_20230821T101031_{name}_{10 * step}m.jp2",
            counts,
            10 * step,
            east,
        )
        truth.append((counts.repeat(step, 0).repeat(step, 1) - 1000.0) / 10000)
    classes = (
        np.full((size // 2, size // 2), 4, "uint8")
        if cloud is None
        else np.where(cloud, 9, 4).astype("uint8")
    )
    save(images / "R20m/T33SWV_20230821T101031_SCL_20m.jp2", classes, 20, east)
    save(
        images / "R10m/T33SWV_20230821T101031_TCI_10m.jp2",
        np.ones((3, size, size), "uint8"),
        10,
        east,
    )
    save(
        root / "GRANULE/L2A_T33SWV/QI_DATA/MSK_DETFOO_B02.jp2",
        np.ones((size, size), "uint8"),
        10,
        east,
    )
    (root / "MTD_MSIL2A.xml").write_text(sentinel2_xml())
    return root, np.stack(truth)


def mtl(groups, suffix):
    if suffix == "json":
        return json.dumps({"LANDSAT_METADATA_FILE": groups})
    if suffix == "xml":
        inner = {
            name: "".join(f"<{k}>{v}</{k}>" for k, v in values.items())
            for name, values in groups.items()
        }
        return (
            "<FILE>"
            + "".join(f"<{name}>{text}</{name}>" for name, text in inner.items())
            + "</FILE>"
        )
    lines = ["GROUP = LANDSAT_METADATA_FILE"]
    for name, values in groups.items():
        lines += [
            f"  GROUP = {name}",
            *(f"    {k} = {v}" for k, v in values.items()),
            f"  END_GROUP = {name}",
        ]
    return "\n".join([*lines, "END_GROUP = LANDSAT_METADATA_FILE", "END"])


def factors(scale, offset):
    return {
        f"REFLECTANCE_{term}_BAND_{n}": value
        for n in range(1, 10)
        for term, value in (("MULT", scale), ("ADD", offset))
    }


def landsat(folder, size=96, quality=None, suffix="txt"):
    """A Level-2 product, whose factors are not the usual ones. Returns it, and its reflectance."""
    root, counts = folder / LANDSAT, ((ground(size, 7) + 0.1) / 3e-5).astype("uint16")
    for number, band in enumerate(counts, 1):
        save(root / f"{LANDSAT}_SR_B{number}.TIF", band, 30, nodata=0)
    for name in ("ST_B10", "ST_EMIS", "SR_QA_AEROSOL"):
        save(root / f"{LANDSAT}_{name}.TIF", counts[0], 30)
    save(
        root / f"{LANDSAT}_QA_PIXEL.TIF",
        np.full((size, size), 21824, "uint16") if quality is None else quality,
        30,
    )
    groups = {
        "LEVEL2_SURFACE_REFLECTANCE_PARAMETERS": factors(3e-5, -0.1),
        "LEVEL1_RADIOMETRIC_RESCALING": factors(2e-5, -0.1),
    }
    (root / f"{LANDSAT}_MTL.{suffix}").write_text(mtl(groups, suffix))
    return root, counts * 3e-5 - 0.1
