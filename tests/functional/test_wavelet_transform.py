import numpy as np
import pytest
import pywt
import torch
from hypothesis import given
from hypothesis import strategies as st

from hazegen import functional as F
from hazegen.errors import InputError
from support import assert_stays_on_gpu

pytestmark = pytest.mark.filterwarnings("ignore:Level value of")


def assert_matches_pywt(image, wavelet, levels, mode, tolerance):
    ours = F.dwt2(image, wavelet=wavelet, levels=levels, mode=mode)
    theirs = pywt.wavedec2(image.cpu().double().numpy(), wavelet, mode, levels)
    pairs = [(ours.approximation, theirs[0])]
    for level, expected in zip(ours.details, theirs[1:], strict=True):
        pairs += zip(level, expected, strict=True)
    height, width = image.shape[-2:]
    pairs.append((F.idwt2(ours), pywt.waverec2(theirs, wavelet, mode)[..., :height, :width]))
    for result, expected in pairs:
        assert result.shape == expected.shape
        np.testing.assert_allclose(result.cpu(), expected, atol=tolerance, rtol=0)


@pytest.mark.slow
def test_every_wavelet_on_an_odd_and_an_even_side(device):
    image = torch.rand(1, 21, 26, device=device)
    for wavelet in pywt.wavelist(kind="discrete"):
        assert_matches_pywt(image, wavelet, 2, "symmetric", 1e-5)


@pytest.mark.parametrize("mode", ["symmetric", "reflect", "constant", "periodic", "zero"])
@given(
    leading=st.lists(st.integers(1, 2), max_size=3),
    size=st.tuples(st.integers(3, 24), st.integers(3, 24)),
    wavelet=st.sampled_from(["db2", "sym4", "bior2.4"]),
    levels=st.integers(1, 3),
)
def test_every_mode_and_any_shape(mode, leading, size, wavelet, levels):
    assert_matches_pywt(torch.rand(*leading, *size).double(), wavelet, levels, mode, 1e-12)


@pytest.mark.parametrize("wavelet", ["haar", "db4"])
def test_single_row_and_nodata(wavelet):
    image = torch.rand(1, 40)
    image[0, 17] = torch.nan
    assert_matches_pywt(image, wavelet, 2, "symmetric", 1e-5)


def test_half_precision_and_simulated_gpu():
    image = torch.rand(2, 9, 9).half()
    torch.testing.assert_close(F.idwt2(F.dwt2(image)), image, atol=3e-3, rtol=0)
    assert_stays_on_gpu(lambda x: F.idwt2(F.dwt2(x, mode="periodic")))


def test_bad_input():
    image = torch.rand(1, 16, 16)
    with pytest.raises(InputError, match="Did you mean 'sym4'"):
        F.dwt2(image, wavelet="symm4")
    with pytest.raises(InputError, match="levels must be a whole number"):
        F.dwt2(image, levels=0)
    with pytest.raises(InputError, match="Unknown mode"):
        F.dwt2(image, mode="wrap")
    coefficients = F.dwt2(image)
    with pytest.raises(InputError, match="keep the shapes and the order"):
        F.idwt2(coefficients._replace(details=coefficients.details[::-1]))
    with pytest.raises(InputError, match="that dwt2 returns"):
        F.idwt2(list(coefficients))
