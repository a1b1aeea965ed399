"""A Sentinel-1 SLC product holds a scene for each swath."""

import shutil

import numpy as np
import pytest

from hazegen import datasets as D
from hazegen import io
from hazegen.errors import ImageFileError


@pytest.fixture(params=["folder", "zip"])
def product(request, geotiff, tmp_path):
    """Swath n is 32·(n + 1) pixels wide, with an amplitude of about n in VH and 10·n in VV."""
    random = np.random.default_rng(0)
    safe = tmp_path / "in/S1B_IW_SLC__1SDV_20200101.SAFE"
    (safe / "measurement").mkdir(parents=True)
    for swath in (1, 2, 3):
        for number, band, gain in ((swath, "vh", swath), (swath + 3, "vv", 10 * swath)):
            parts = random.normal(0, gain / 2**0.5, (1, 64, 32 * (swath + 1), 2))
            name = f"s1b-iw{swath}-slc-{band}-20200101t00000{swath}-019-025-00{number}.tiff"
            geotiff((parts @ [1, 1j]).astype("complex64"), safe / "measurement" / name)
    if request.param == "folder":
        return safe
    archive = shutil.make_archive(safe.with_suffix(""), "zip", safe.parent, safe.name)
    shutil.rmtree(safe)
    return safe.parent / archive


def test_each_swath_is_a_scene_with_both_polarisations(product):
    files = io.find_images(product).files
    assert files == io.find_images(product.parent).files
    assert [each.name for each in files] == [f"{product.name}#IW{n}" for n in (1, 2, 3)]
    assert io.find_images(files[1]).files == [files[1]]
    pixels = io.read_image(files[1], domain="intensity").pixels
    assert pixels.shape == (2, 64, 96)
    assert pixels.mean((1, 2)).tolist() == pytest.approx([400, 4], rel=0.05)
    with pytest.raises(ImageFileError, match=r"several swaths; give one of .*#IW1"):
        io.read_image(product)


@pytest.mark.slow
@pytest.mark.parametrize("target", ["look-pairs", "multilook"])
def test_it_gives_pairs(product, tmp_path, target):
    recipe = D.Recipe(degradation="speckle", target=target, tile=16, samples=9, splits=(1, 1, 1))
    path = D.generate(product, tmp_path / "pairs.h5", recipe, workers=1).path
    samples = [D.HDF5Pairs(path, split)[0] for split in ("train", "val", "test")]
    assert {each["degraded"].shape for each in samples} == {(2, 16, 16)}
