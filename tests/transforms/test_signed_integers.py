"""Signed 16-bit images keep their type, and saturate."""

import numpy as np
import pytest
import torch

from hazegen import datasets as D
from hazegen import transforms as T
from support import seeded

COUNTS = torch.randint(-200, 6000, (4, 24, 28), generator=seeded(0), dtype=torch.int16)


@pytest.mark.parametrize("haze", [T.RandomHaze, T.RandomCloud])
def test_haze_is_that_of_the_same_values_as_floats(haze):
    transform = haze(full_scale=10000)
    expected = transform(COUNTS.float(), generator=seeded(1)).round()
    result = transform(COUNTS, generator=seeded(1))
    assert result.dtype == torch.int16
    torch.testing.assert_close(result.float(), expected, atol=1, rtol=0)
    array = transform(COUNTS.permute(1, 2, 0).numpy().astype(">i2"), generator=seeded(1))
    assert array.dtype == ">i2"
    np.testing.assert_array_equal(array, result.permute(1, 2, 0))


def test_negative_values_are_kept():
    assert torch.equal(T.RandomHaze(full_scale=10000, p=0)(COUNTS), COUNTS)


def test_both_ends_saturate():
    image = torch.tensor([32760, -32760], dtype=torch.int16).view(2, 1, 1).repeat(1, 24, 24)
    result = T.RandomLogNoise(sigma=3, domain="db")(image, generator=seeded(1))
    assert result[0].min() > 32000 and result[0].max() == 32767
    assert result[1].max() < -32000 and result[1].min() == -32768


def test_a_known_scale_and_fill_apply():
    image = COUNTS.clone()
    image[:, :4] = -9999
    result = T.RandomHaze(counts=((1e-4,), (0.0,), -9999))(image, generator=seeded(1))
    expected = T.RandomHaze(full_scale=10000).degrade(
        image, generator=seeded(1), valid=image != -9999
    )
    assert (result[:, :4] == -9999).all()
    torch.testing.assert_close(result, expected.image, atol=1, rtol=0)


def test_an_unknown_scale_is_warned_of():
    with pytest.warns(UserWarning, match="dark int16 image is being scaled by 32767"):
        T.RandomHaze()(COUNTS)


@pytest.mark.parametrize("image", [COUNTS, COUNTS.numpy()])
def test_a_paired_dataset_scales_them_alike(image):
    sample = D.PairedDataset([image], T.RandomHaze(full_scale=10000))[0]
    torch.testing.assert_close(sample["clean"], COUNTS / 10000)
