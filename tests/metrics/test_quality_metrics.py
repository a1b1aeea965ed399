import subprocess
import sys

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from skimage.metrics import peak_signal_noise_ratio, structural_similarity
from sklearn.metrics import jaccard_score

from hazegen import metrics
from hazegen.errors import InputError
from support import assert_stays_on_gpu

INDICES = [metrics.enl_gain, metrics.std_gain, metrics.eei, metrics.er]
COMPARISONS = [metrics.psnr, metrics.snr, metrics.ssim, *INDICES]
PAPER_SSIM = {"gaussian_weights": True, "use_sample_covariance": False}


def pair(*shape):
    random = np.random.default_rng(0)
    clean = ndimage.uniform_filter(random.random(shape), 3, axes=(-2, -1))
    return torch.tensor(clean * random.gamma(8, 1 / 8, shape)), torch.tensor(clean)


@given(
    bands=st.integers(1, 3),
    height=st.integers(11, 30),
    width=st.integers(11, 30),
    peak=st.sampled_from([1e-6, 1, 255]),
)
def test_psnr_and_ssim_match_scikit_image(bands, height, width, peak):
    noisy, clean = (x * peak for x in pair(bands, height, width))
    arrays = clean.numpy(), noisy.numpy()
    expected = peak_signal_noise_ratio(*arrays, data_range=peak)
    assert metrics.psnr(noisy, clean, data_range=peak) == pytest.approx(expected)
    for window, options in (("gaussian", PAPER_SSIM), ("uniform", {})):
        expected = structural_similarity(*arrays, data_range=peak, channel_axis=0, **options)
        assert metrics.ssim(noisy, clean, data_range=peak, window=window) == pytest.approx(expected)


def test_ssim_in_float32_survives_a_large_offset():
    noisy, clean = ((x + 1000).float() for x in pair(24, 24))
    expected = metrics.ssim(noisy.double(), clean.double()).item()
    assert metrics.ssim(noisy, clean).item() == pytest.approx(expected, abs=1e-4)


def test_ssim_windows_use_only_pixels_with_data():
    noisy, clean = pair(7, 7)
    noisy[0, :3], clean[5, 5] = torch.nan, torch.nan
    x, y = (image[(noisy + clean).isfinite()].numpy() for image in (noisy, clean))
    (var_x, covariance), (_, var_y) = np.cov(x, y)
    expected = (2 * x.mean() * y.mean() + 1e-4) / (x.mean() ** 2 + y.mean() ** 2 + 1e-4)
    expected *= (2 * covariance + 9e-4) / (var_x + var_y + 9e-4)
    assert metrics.ssim(noisy, clean, window="uniform") == pytest.approx(expected)


@pytest.mark.parametrize("gain", [1e-24, 1, 1e24])
def test_snr_at_any_scale(gain):
    noisy, clean = pair(2, 9, 9)
    expected = 10 * np.log10((clean.square().sum() / (noisy - clean).square().sum()).item())
    result = metrics.snr((noisy * gain).float(), (clean * gain).float())
    assert result.item() == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("domain", "convert"),
    [
        ("intensity", lambda x: 1e12 * x),
        ("amplitude", lambda x: 1e-12 * x.sqrt()),
        ("db", lambda x: 10 * x.log10()),
    ],
)
def test_indices_match_their_definitions(domain, convert):
    noisy, smooth = pair(2, 12, 15)
    region = torch.zeros(12, 15, dtype=torch.bool)
    region[2:9, 3:] = True
    before, after = (x[:, 2:9, 3:].numpy() for x in (noisy, smooth))

    def looks(x):
        return x.mean((1, 2)) ** 2 / x.var((1, 2))

    def steps(x):
        return sum(np.abs(np.diff(x, axis=axis)).sum((1, 2)) for axis in (1, 2))

    expected = [
        looks(after) / looks(before),
        after.std((1, 2)) / before.std((1, 2)),
        steps(after) / steps(before),
        before / after,
    ]
    noisy, smooth = convert(noisy).float(), convert(smooth).float()
    for index, values in zip(INDICES, expected, strict=True):
        result = index(smooth, noisy, region=region, domain=domain).item()
        assert result == pytest.approx(values.mean(), rel=1e-4)
    result = metrics.enl(noisy, region=region, domain=domain).item()
    assert result == pytest.approx(looks(before).mean(), rel=1e-4)


@pytest.mark.parametrize("metric", [x for x in COMPARISONS if x is not metrics.ssim])
def test_nodata_in_either_image_is_left_out(metric):
    noisy, clean = pair(2, 10, 12)
    expected = metric(noisy[:1, 2:, :9], clean[:1, 2:, :9])
    noisy[:, :2], clean[..., 9:], clean[1] = torch.nan, torch.nan, torch.nan
    torch.testing.assert_close(metric(noisy, clean), expected)


@pytest.mark.parametrize("metric", COMPARISONS)
def test_one_value_per_item(metric, device):
    noisy, clean = (x.to(device, torch.float16) for x in pair(2, 3, 2, 13, 14))
    noisy[0, 0] = torch.nan
    result = metric(noisy, clean)
    assert result.shape == (2, 3) and result.dtype == torch.float32
    assert result[0, 0].isnan() and result.isnan().sum() == 1
    torch.testing.assert_close(result[1, 2], metric(noisy[1, 2], clean[1, 2]))
    assert metric(noisy[:0], clean[:0]).shape == (0, 3)


@pytest.mark.parametrize("level", [0.0, 0.3])
@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 3, 19)])
def test_equal_constant_images(level, shape):
    image = torch.full(shape, level)
    assert [metric(image, image) for metric in COMPARISONS] == [np.inf, np.inf, 1, 1, 1, 1, 1]
    assert metrics.enl(image) == np.inf


@pytest.mark.parametrize("metric", [metrics.psnr, metrics.snr, metrics.ssim])
def test_fidelity_can_serve_as_a_loss(metric):
    noisy, clean = pair(5, 6)
    clean[1, 1] = torch.nan
    assert torch.autograd.gradcheck(lambda x: metric(x, clean), noisy.requires_grad_())


@given(height=st.integers(1, 40), width=st.integers(1, 40), share=st.floats(0, 0.5))
def test_masks_match_scipy_and_scikit_learn(height, width, share):
    first, second = np.random.default_rng(0).random((2, 3, height, width)) < share
    first[:, 0, 0] = second[:, -1, -1] = True
    tensors = torch.tensor(first), torch.tensor(second)
    overlaps, distances = metrics.iou(*tensors), metrics.line_distance(*tensors)
    for a, b, overlap, distance in zip(first, second, overlaps, distances, strict=True):
        both_ways = [ndimage.distance_transform_edt(~x)[y].mean() for x, y in ((a, b), (b, a))]
        assert distance.item() == pytest.approx(np.mean(both_ways), rel=1e-5)
        assert overlap.item() == pytest.approx(jaccard_score(a.ravel(), b.ravel()))


def test_long_lines_are_measured_in_steps():
    line = torch.zeros(6, 2000, dtype=torch.bool)
    line[0] = True
    assert metrics.line_distance(line, line.flip(0)) == 5


def test_empty_masks():
    empty, full = torch.zeros(4, 4, dtype=torch.bool), torch.ones(4, 4, dtype=torch.bool)
    assert (metrics.iou(empty, empty), metrics.line_distance(empty, empty)) == (1, 0)
    assert (metrics.iou(empty, full), metrics.line_distance(empty, full)) == (0, np.inf)
    assert metrics.iou(full, full, valid=empty).isnan()
    assert metrics.line_distance(full, full, valid=empty).isnan()


@pytest.mark.parametrize("labels", [[1, 0, -1, 1], [255.0, 0, np.nan, 255], [0.9, 0.2, -1, 0.6]])
def test_unlabelled_pixels_are_left_out(labels):
    mask, valid = torch.ones(1, 4, dtype=torch.bool), torch.tensor([True, True, True, False])
    assert metrics.iou(mask, torch.tensor([labels]), valid=valid) == 0.5


@pytest.mark.parametrize("metric", [*COMPARISONS, metrics.iou, metrics.line_distance])
def test_stays_on_the_gpu(metric):
    assert_stays_on_gpu(lambda image: metric(image, image))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: metrics.psnr(x, x[:1]), "shapes"),
        (lambda x: metrics.iou(x, x[:1]), "shapes"),
        (lambda x: metrics.iou(x.numpy(), x), "as_tensor"),
        (lambda x: metrics.snr(x.byte(), x.byte()), "floating-point"),
        (lambda x: metrics.psnr(x, x, data_range=0), "data_range"),
        (lambda x: metrics.ssim(x, x, window="box"), "window"),
        (lambda x: metrics.enl(x, region=x), "boolean"),
        (lambda x: metrics.enl(x, region=x[:, :2] > 0), "broadcast"),
        (lambda x: metrics.er(x, x, domain="power"), "domain"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(InputError, match=message):
        call(torch.ones(3, 4, 4))


@pytest.mark.slow
def test_importing_metrics_leaves_kornia_alone():
    code = "import sys, hazegen.metrics; sys.exit('kornia' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_peak_that_the_type_cannot_hold_is_bad_input():
    with pytest.raises(InputError, match="data_range must be at most"):
        metrics.psnr(torch.zeros(1, 8, 8), torch.ones(1, 8, 8), data_range=1e300)
