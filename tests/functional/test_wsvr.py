import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.svm import SVR

from hazegen import functional as F
from hazegen.errors import InputError
from hazegen.functional.filters import morlet
from support import assert_stays_on_gpu, seeded


def libsvm(values, scale=8.0, epsilon=0.3, c=0.5):
    known = ~np.isnan(values)
    kernel = 1
    for position in np.nonzero(known):
        distance = np.subtract.outer(position, position) / scale
        kernel = kernel * np.cos(1.75 * distance) * np.exp(-(distance**2) / 2)
    model = SVR(kernel="precomputed", epsilon=epsilon, C=c, tol=1e-4).fit(kernel, values[known])
    fit = values.copy()
    fit[known] = model.predict(kernel)
    return fit


def log_scene(height, width, seed=0):
    rows, columns = np.indices((height, width))
    clean = 5 + 1.5 * (rows > columns) + np.sin(columns / 5)
    return clean + np.log(np.random.default_rng(seed).gamma(4, 1 / 4, clean.shape))


@pytest.mark.slow
def test_matches_libsvm_on_a_48_pixel_tile(device):
    values = log_scene(48, 48)
    fit = F.wsvr_fit(torch.tensor(values, dtype=torch.float32, device=device))
    np.testing.assert_allclose(fit.cpu(), libsvm(values), atol=0.005)


@pytest.mark.slow
@given(
    height=st.integers(8, 20),
    width=st.integers(8, 20),
    scale=st.floats(0.8, 8),
    epsilon=st.floats(0, 0.5),
    c=st.floats(0.2, 3),
    missing=st.sampled_from([0, 0.3]),
)
def test_matches_libsvm_for_any_setting(height, width, scale, epsilon, c, missing):
    values = log_scene(height, width)
    values[np.random.default_rng(1).random(values.shape) < missing] = np.nan
    fit = F.wsvr_fit(torch.tensor(values), scale=scale, epsilon=epsilon, c=c)
    np.testing.assert_allclose(fit, libsvm(values, scale, epsilon, c), atol=0.01)


def test_a_tiled_signal_matches_libsvm():
    time = np.arange(900)
    values = np.sin(time / 9) + 4 * (time > 300) + np.random.default_rng(0).normal(0, 0.4, 900)
    np.testing.assert_allclose(F.wsvr_fit(torch.tensor(values)), libsvm(values), atol=0.01)


def test_items_take_their_own_parameters():
    values = torch.tensor(np.stack([log_scene(12, 14, seed) for seed in range(4)]))
    values = values.reshape(2, 2, 12, 14)
    fit = F.wsvr_fit(values, epsilon=torch.tensor([0.1, 0.4]), c=torch.tensor([2.0, 0.3]))
    np.testing.assert_allclose(fit[0, 1], libsvm(values[0, 1].numpy(), 8, 0.1, 2), atol=0.01)
    np.testing.assert_allclose(fit[1, 0], libsvm(values[1, 0].numpy(), 8, 0.4, 0.3), atol=0.01)


def test_tiles_leave_no_seam(monkeypatch):
    values = torch.tensor(log_scene(170, 190), dtype=torch.float32)
    values[:, :60] -= 5
    whole = F.wsvr_fit(values, scale=3, iterations=60)
    monkeypatch.setattr(morlet, "_TILE", 1)
    tiled = F.wsvr_fit(values, scale=3, iterations=60)
    assert 0 < (tiled - whole).abs().max() < 0.005


@pytest.mark.parametrize("looks", [1, 4])
@pytest.mark.parametrize("known", [True, False])
def test_smooths_a_uniform_scene_and_keeps_its_mean(looks, known):
    noisy = F.add_speckle(torch.full((1, 128, 128), 7.0), looks=looks, generator=seeded())
    smooth = F.wsvr_despeckle(noisy, looks=looks if known else None)
    assert smooth.mean() == pytest.approx(7, rel=0.03)
    assert smooth.std() < noisy.std() / 3


def test_keeps_the_contrast_of_water_and_land():
    clean = torch.ones(1, 128, 192)
    clean[..., :80] = 0.01
    ratio = F.wsvr_despeckle(F.add_speckle(clean, looks=2, generator=seeded())) / clean
    assert ratio[..., :50].mean() == pytest.approx(1, abs=0.06)
    assert ratio[..., 110:].mean() == pytest.approx(1, abs=0.06)


def test_removes_outliers_that_wavelet_shrinkage_leaves():
    noisy = F.add_log_noise(torch.ones(1, 96, 96), sigma=0.3, outliers=0.04, generator=seeded())
    assert F.wsvr_despeckle(noisy).log().abs().max() < 0.5
    for rule in ("visu", "sure", "bayes", "modified_bayes"):
        assert F.wavelet_despeckle(noisy, rule=rule).log().abs().max() > 1


def test_the_outlier_step_refits_without_the_outliers():
    noisy = F.add_log_noise(torch.ones(24, 24).double(), outliers=0.1, generator=seeded())
    log = noisy.log().numpy()
    first = libsvm(log, 6, 0.15, 1)
    distance = np.abs(first - log)
    cleaned = np.where(distance > 3 * 1.4826 * np.median(distance), first, log)
    options = {"epsilon": 0.15, "bias_correction": False, "iterations": 300}
    once = F.wsvr_despeckle(noisy, outlier_limit=None, **options)
    twice = F.wsvr_despeckle(noisy, **options)
    np.testing.assert_allclose(once.log(), first, atol=0.01)
    np.testing.assert_allclose(twice.log(), libsvm(cleaned, 6, 0.15, 1), atol=0.01)
    assert (once / twice).log().abs().max() > 0.03


def test_tiled_fit_stays_on_the_gpu():
    assert_stays_on_gpu(lambda x: F.wsvr_fit(x, iterations=2), shape=(1, 1, 8, 500))


@pytest.mark.parametrize("function", [F.wsvr_fit, F.wsvr_despeckle])
@pytest.mark.parametrize(
    "options",
    [{"scale": 0}, {"scale": torch.ones(2)}, {"epsilon": -1}, {"c": 0}, {"iterations": 0}],
)
def test_bad_options_are_named(function, options):
    with pytest.raises(InputError, match=f"^{next(iter(options))} "):
        function(torch.ones(1, 8, 8), **options)
