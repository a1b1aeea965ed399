import math

import numpy as np
import pytest
import pywt
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import scale
from sklearn.svm import SVC

from hazegen import functional as F
from hazegen.analysis import band_textures, select_bands
from hazegen.errors import HazegenWarning, InputError
from support import assert_stays_on_gpu, seeded


def families(count=4, size=64):
    """Five bands for each of `count` unrelated scenes, the middle one cleanest; then junk."""
    generator = seeded()
    scenes = 3 * F.gaussian_filter(torch.rand(count, 1, size, size, generator=generator), sigma=2)
    noise = torch.tensor([0.06, 0.04, 0.005, 0.03, 0.05]).reshape(5, 1, 1)
    bands = scenes + noise * torch.randn(count, 5, size, size, generator=generator)
    junk = [
        50 * torch.randn(3, size, size, generator=generator),
        torch.full((1, size, size), 0.1),
        torch.full((1, size, size), math.nan),
    ]
    return torch.cat([bands.flatten(0, 1), *junk])


@given(st.integers(8, 33), st.integers(8, 33), st.sampled_from(["haar", "db2"]), st.integers(1, 3))
@pytest.mark.filterwarnings("ignore:Level value")
def test_energies_match_pywavelets(height, width, wavelet, levels):
    cube = torch.rand(2, 3, height, width, dtype=torch.float64, generator=seeded())
    approximation, *details = pywt.wavedec2(cube.numpy(), wavelet, level=levels)
    subbands = [approximation, *(subband for level in details for subband in level)]
    expected = np.stack([np.square(subband).mean((-2, -1)) for subband in subbands], -1)
    result = band_textures(cube, wavelet=wavelet, levels=levels)
    np.testing.assert_allclose(result.energies, expected, rtol=1e-9)
    assert result.subbands[1] == f"horizontal{levels}" and result.subbands[-1] == "diagonal1"


@pytest.mark.parametrize("standardize", [False, True])
def test_energies_ignore_nodata(standardize, device):
    cube = torch.rand(2, 32, 48, device=device)
    padded = torch.cat([cube, torch.full_like(cube, math.nan)], 1)
    torch.testing.assert_close(
        *(band_textures(x, standardize=standardize).energies for x in (cube, padded))
    )


def test_standardized_energies():
    cube = torch.stack([7 + 3 * torch.randn(256, 256), torch.full((256, 256), 0.1)])
    noise, constant = band_textures(cube, standardize=True).energies
    torch.testing.assert_close(noise, torch.ones(7), atol=0.1, rtol=0)
    assert not constant.any()
    assert_stays_on_gpu(lambda cube: band_textures(cube, standardize=True).energies)


@pytest.mark.parametrize("count", [2, 4, 7])
def test_the_cleanest_band_of_each_family_is_chosen(count, device):
    assert select_bands(families(count).to(device), count) == list(range(2, 5 * count, 5))


def test_copies_are_not_chosen_twice():
    cube = families()[[2, 2, 2, 7, 7, 12, 20, 20]]
    assert [[2, 2, 2, 7, 7, 12][band] for band in select_bands(cube, 3)] == [2, 7, 12]


def test_junk_comes_last_and_with_a_warning():
    cube = families()
    assert select_bands(cube, 20) == list(range(20))
    with pytest.warns(HazegenWarning, match=r"bands \[20, 21, 22\]"):
        assert select_bands(cube, 23) == list(range(23))


def test_gain_offset_and_order_change_nothing():
    cube = families()
    order = torch.randperm(len(cube))
    changed = (cube + 3) * torch.logspace(-20, 20, len(cube)).reshape(-1, 1, 1)
    assert sorted(order[select_bands(changed[order], 6)].tolist()) == select_bands(cube, 6)


def test_nodata_does_not_mislead():
    cube = families()
    cube[:, :13] = math.nan
    cube[torch.rand(cube.shape) < 0.01] = math.nan
    cube[7, :, 10:] = math.nan
    before = cube.clone()
    chosen = select_bands(cube, 4)
    assert [band // 5 for band in chosen] == [0, 1, 2, 3] and 7 not in chosen
    torch.testing.assert_close(cube, before, equal_nan=True)


def test_directions():
    wave = torch.arange(64.0).mul(1.3).sin()
    patterns = [wave[:, None].expand(64, 64), wave.expand(64, 64), wave[:, None] * wave]
    cube = torch.stack(patterns) + 0.1 * torch.randn(3, 64, 64)
    cube[2] += 2 * torch.linspace(-1, 1, 64)
    for band, direction in enumerate(["horizontal", "vertical"]):
        assert select_bands(cube, 1, direction=direction) == [band]
    assert select_bands(cube, 1, direction="diagonal") == [2]


@pytest.mark.filterwarnings("ignore::hazegen.errors.HazegenWarning")
@given(st.integers(1, 30), st.integers(1, 12), st.integers(1, 12), st.booleans(), st.data())
def test_any_cube_gives_k_distinct_bands(bands, height, width, constant, data):
    cube = torch.rand(bands, height, width, generator=seeded()).cumsum(2) * (not constant)
    k = data.draw(st.integers(1, bands))
    chosen = select_bands(cube, k)
    assert chosen == sorted(set(chosen)) and len(chosen) == k
    assert all(type(band) is int and 0 <= band < bands for band in chosen)


@pytest.mark.parametrize(
    ("cube", "k", "options", "message"),
    [
        (torch.ones(3, 8, 8), 0, {}, "from 1 to 3"),
        (torch.ones(3, 8, 8), 4, {}, "from 1 to 3"),
        (torch.ones(3, 8, 8), 1, {"direction": "up"}, "Unknown direction"),
        (torch.ones(3, 8, 8), 1, {"wavelet": "har"}, "Unknown wavelet"),
        (torch.ones(2, 3, 8, 8), 1, {}, "one at a time"),
        (torch.full((3, 8, 8), math.nan), 1, {}, "nodata"),
    ],
)
def test_bad_input(cube, k, options, message):
    with pytest.raises(InputError, match=message):
        select_bands(cube, k, **options)


@pytest.mark.slow
def test_indian_pines(shared):
    pixels = np.load(shared / "data/multispectral/indian_pines_corrected.npy")
    labels = np.load(shared / "data/multispectral/indian_pines_gt.npy")
    bands = select_bands(torch.from_numpy(pixels).permute(2, 0, 1), 10)
    spectra, classes = scale(pixels[labels > 0][:, bands].astype(float)), labels[labels > 0]
    train, test, known, unknown = train_test_split(
        spectra, classes, train_size=0.1, stratify=classes, random_state=0
    )
    assert SVC(C=100).fit(train, known).score(test, unknown) > 0.78
