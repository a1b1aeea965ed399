"""Grey SAR that is stored as three equal channels gets one speckle."""

import numpy as np
import PIL.Image
import pytest
import torch

from hazegen import datasets as D
from hazegen import functional as F
from hazegen import scenes
from hazegen import transforms as T
from support import landscape, seeded

COLOUR = 0.1 + torch.rand(3, 24, 28, generator=seeded(0))
GREY = COLOUR[:1].repeat(3, 1, 1)


def is_grey(image):
    return bool((image.nan_to_num() == image[:1].nan_to_num()).all())


@pytest.mark.parametrize(
    "transform",
    [
        T.RandomSpeckle(looks=(1, 4), correlation=0.3, second_draw=True),
        T.RandomSpeckle(complex=True),
        T.RandomSpeckle(removed_noise=-10),
        T.RandomUniformSpeckle(),
        T.RandomLogNoise(),
        T.Chain([T.RandomSpeckle()]),
    ],
)
def test_only_the_grey_item_of_a_batch_gets_one_speckle(transform):
    result, record = transform.degrade(torch.stack([GREY, COLOUR]), generator=seeded(1))
    without_grey = transform(torch.stack([COLOUR, COLOUR]), generator=seeded(1))
    assert is_grey(result[0])
    assert all(is_grey(value[0].abs()) for value in record.values() if value.ndim == 4)
    assert torch.equal(result[0, 0], without_grey[0, 0])
    assert torch.equal(result[1], without_grey[1])


def test_nodata_and_zero_intensity_are_no_difference():
    decibels = 10 * GREY.log10()
    decibels[:, 0] = torch.nan
    decibels[:, 1] = -torch.inf
    assert is_grey(T.RandomSpeckle(domain="db")(decibels, generator=seeded(1)))


@pytest.mark.parametrize(
    "image",
    [
        torch.ones(3, 24, 28),
        torch.ones(3, 24, 28).index_fill(2, torch.tensor(0), torch.nan),
        GREY[:2],
        COLOUR[[0, 0, 1]],
        COLOUR[[0, 0, 0, 0]],
    ],
)
def test_other_images_keep_a_speckle_for_each_band(image):
    result = T.RandomSpeckle(looks=4)(image, generator=seeded(1))
    expected = F.add_speckle(image, looks=4, generator=seeded(1))
    torch.testing.assert_close(result, expected, equal_nan=True)


@pytest.fixture
def chips(tmp_path):
    (tmp_path / "chips").mkdir()
    for seed in range(3):
        amplitude = landscape(seed).reflectivity[0].sqrt()
        levels = (60 * amplitude / amplitude.mean()).clamp(1, 255).byte().numpy()
        PIL.Image.fromarray(levels).convert("RGB").save(tmp_path / f"chips/{seed}.png")
    return tmp_path / "chips"


@pytest.mark.parametrize("correlation", [0, 0.3])
def test_a_grey_file_is_speckled_as_its_one_band_is(chips, tmp_path, correlation):
    PIL.Image.open(chips / "0.png").convert("L").save(tmp_path / "0.png")
    options = {"looks": 4, "domain": "amplitude", "correlation": correlation}
    scenes.speckle(chips / "0.png", tmp_path / "three.png", **options)
    scenes.speckle(tmp_path / "0.png", tmp_path / "one.png", **options)
    expected = PIL.Image.open(tmp_path / "one.png").convert("RGB")
    np.testing.assert_array_equal(PIL.Image.open(tmp_path / "three.png"), expected)


def test_generated_pairs_stay_grey(chips, tmp_path):
    recipe = D.Recipe(degradation="speckle", domain="amplitude", samples=6, tile=24, splits="1,1,1")
    pairs = D.HDF5Pairs(D.generate(chips, tmp_path / "pairs.h5", recipe).path)
    assert all(is_grey(sample["degraded"]) for sample in pairs)
