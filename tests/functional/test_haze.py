from io import BytesIO

import numpy as np
import PIL.Image
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from hazegen import functional as F
from hazegen.errors import InputError
from support import assert_stays_on_gpu, clear_scene, seeded


def spectral_slope(fields):
    power = np.mean(np.abs(np.fft.fft2(fields.numpy())) ** 2, axis=(0, 1))
    radius = np.hypot(*np.meshgrid(*map(np.fft.fftfreq, power.shape), indexing="ij"))
    return np.polyfit(np.log(radius[radius > 0]), np.log(power[radius > 0]) / 2, 1)[0]


@pytest.mark.parametrize("size", [(32, 32), (31, 45)])
@pytest.mark.parametrize("factor", [0, 1.3, 2])
def test_lowpass_field_follows_the_papers_steps(size, factor):
    noise = torch.randn(1, *size, dtype=torch.float64)
    squared = np.add.outer(*(np.fft.fftfreq(side) ** 2 for side in size))
    squared[0, 0] = 1
    gain = squared ** (-factor / 2)
    gain[0, 0] = 0
    field = np.fft.ifft2(np.fft.fft2(noise[0].numpy()) * gain).real
    expected = (field - field.min()) / np.ptp(field)
    np.testing.assert_allclose(F.lowpass_field(noise, factor=factor)[0], expected, atol=1e-10)


@pytest.mark.parametrize("factor", [0, 0.84, 2, 3])
@pytest.mark.parametrize("size", [(64, 64), (45, 91)])
def test_the_spectral_slope_is_the_factor(factor, size):
    fields = F.haze_field((64, 1, *size), factor=factor, dtype=torch.float64)
    assert spectral_slope(fields) == pytest.approx(-factor, abs=0.03)


@pytest.mark.parametrize("width", [8, 9])
def test_the_direct_draw_has_the_power_of_filtered_noise_in_every_bin(width):
    shape = (6000, 1, 8, width)
    direct, filtered = F.haze_field(shape), F.lowpass_field(torch.randn(shape))
    powers = [torch.fft.rfft2(x).abs().square().mean(0) for x in (direct, filtered)]
    torch.testing.assert_close(*powers, rtol=0.12, atol=0)


def test_only_a_periodic_field_wraps_round():
    def jump(periodic):
        field = F.haze_field((32, 1, 64, 64), periodic=periodic)
        return (field[..., 0] - field[..., -1]).abs().mean() / field.diff().abs().mean()

    assert jump(True) < 1.3 and jump(False) > 5


@pytest.mark.parametrize("side", [192, 384])
def test_cloud_size_is_the_width_of_the_autocorrelation_on_any_tile(side):
    field = F.haze_field((12, 1, side, side), cloud_size=16)
    field = field - field.mean((2, 3), keepdim=True)
    assert (field * field.roll(8, -1)).mean() / field.var() == pytest.approx(0.5, abs=0.05)


@given(st.integers(1, 9), st.integers(1, 9), st.floats(0, 40), st.booleans())
def test_any_field_lies_in_the_unit_interval(height, width, factor, periodic):
    field = F.haze_field((2, 1, height, width), factor=factor, periodic=periodic)
    assert field.min() >= 0 and field.max() <= 1


def test_constant_noise_and_nodata_give_no_new_nan():
    noise = torch.full((1, 9, 7), 3.3)
    assert (F.lowpass_field(noise) == 0.5).all()
    noise = torch.randn(1, 9, 7)
    noise[0, 2] = torch.nan
    assert torch.equal(F.lowpass_field(noise).isnan(), noise.isnan())


def test_density_zero_returns_the_input_exactly():
    image = torch.rand(2, 3, 9, 8)
    transmission = F.field_transmission(F.haze_field((2, 1, 9, 8)), density=0)
    assert torch.equal(F.apply_haze(image, transmission, 0.9), image)


def test_transmission_is_the_power_of_the_field():
    field, density = F.haze_field((3, 1, 9, 8)), torch.tensor([0.01, 1, 7])
    expected = field ** density.view(3, 1, 1, 1)
    torch.testing.assert_close(F.field_transmission(field, density=density), expected)


@pytest.mark.parametrize(
    "shape, spread", [((3,), (3, 1, 1, 1)), ((3, 3), (3, 3, 1, 1)), ((3, 1, 1), (1, 3, 1, 1))]
)
def test_airlight_may_be_per_item_or_per_band(shape, spread):
    image, transmission, airlight = 2 * torch.rand(3, 3, 4, 5), torch.rand(4, 5), torch.rand(shape)
    expected = image * transmission + airlight.view(spread) * (1 - transmission)
    torch.testing.assert_close(F.apply_haze(image, transmission, airlight), expected)


def test_a_list_of_airlights_is_per_band():
    hazy = F.apply_haze(torch.zeros(3, 3, 1, 1), 0.0, [0.25, 0.5, 1])
    assert hazy.flatten(1).tolist() == [[0.25, 0.5, 1]] * 3


def test_a_transmission_of_another_size_is_refused():
    with pytest.raises(InputError, match="does not fit"):
        F.apply_haze(torch.rand(3, 4, 5), torch.rand(1, 5, 4), 1.0)


def test_ngo_depth_is_exactly_flat_and_zhu_depth_only_on_average():
    counts = {
        model: torch.histc(F.depth_field((1, 40, 40), model=model), 10, 0, 1)
        for model in ("zhu", "ngo")
    }
    assert (counts["ngo"] == 160).all()
    assert 0 < (counts["zhu"] - 160).abs().max() < 50


def test_the_rs_haze_law_matches_its_formula():
    t, wavelengths = np.linspace(0.01, 1, 50), np.array([0.443, 0.65, 2.2])
    u = 1 - t
    gamma = np.clip(6.537 - 27.465 * u + 41.224 * u**2 - 21.547 * u**3, 0, 4)
    expected = t ** ((0.443 / wavelengths[:, None]) ** gamma)
    result = F.spectral_transmission(torch.tensor(t).view(1, 1, -1), wavelengths.tolist())
    np.testing.assert_allclose(result[:, 0], expected, rtol=1e-10)


def test_wavelengths_in_nanometres_are_refused():
    with pytest.raises(InputError, match="micrometres"):
        F.spectral_transmission(torch.rand(1, 4, 4), [640, 550, 470])


@given(st.floats(0, 1))
def test_clear_sky_has_the_set_fraction(fraction):
    field = F.clear_sky(F.haze_field((2, 1, 32, 32)), fraction=fraction)
    assert (field == 1).float().mean().item() == pytest.approx(fraction, abs=0.002)


def test_shadow_is_marked_only_under_no_cloud():
    transmission, shade = torch.tensor([[[1, 0.7, 0.2, 1]]]), torch.tensor([[[1, 0.5, 0.5, 0.5]]])
    classes = F.cloud_mask(transmission, shade)[0]
    assert [F.CLOUD_CLASSES[c] for c in classes] == ["clear", "thin", "thick", "shadow"]


@pytest.mark.parametrize("bands", [1, 3])
@pytest.mark.parametrize("quality", [20, 60])
def test_jpeg_loses_what_libjpeg_loses(bands, quality):
    image, file = clear_scene()[:bands, :90, :77], BytesIO()
    picture = (image * 255).round().byte().permute(1, 2, 0).squeeze().numpy()
    PIL.Image.fromarray(picture).save(file, "JPEG", quality=quality)
    expected = torch.tensor(np.atleast_3d(PIL.Image.open(file))).permute(2, 0, 1) / 255
    error = (F.jpeg_compress(image, quality=quality) - expected).abs().mean()
    assert error < 0.2 * (image - expected).abs().mean()


@pytest.mark.slow
def test_haze_passes_gradcheck():
    def haze(image, noise, density, airlight):
        field = 0.1 + 0.8 * F.lowpass_field(noise)
        transmission = F.field_transmission(field, density=density)
        return F.apply_haze(image, F.spectral_transmission(transmission, [0.5, 1]), airlight)

    shapes = [(2, 2, 4, 5), (2, 1, 4, 5), (2,), (2, 2)]
    inputs = [torch.rand(s, dtype=torch.float64, generator=seeded(1)) for s in shapes]
    assert torch.autograd.gradcheck(haze, [x.requires_grad_() for x in inputs])


@pytest.mark.parametrize(
    "function",
    [
        F.lowpass_field,
        F.jpeg_compress,
        F.estimate_airlight,
        lambda x: F.haze_field(x.shape, device=x.device, cloud_size=9, periodic=False),
        lambda x: F.depth_field(x.shape, model="ngo", device=x.device),
    ],
)
def test_nothing_leaves_the_gpu(function):
    assert_stays_on_gpu(function)
