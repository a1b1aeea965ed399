import math
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, stats

from hazegen import functional as F
from hazegen.errors import InputError
from support import assert_stays_on_gpu, seeded

MODELS = {
    "whole": partial(F.add_speckle, looks=4),
    "fractional": partial(F.add_speckle, looks=2.5, domain="amplitude"),
    "correlated": partial(F.add_speckle, looks=2, correlation=0.4, domain="db"),
    "mapped": partial(F.add_speckle, looks=1.3, correlation=0.4),
    "uniform": F.add_uniform_speckle,
    "log": F.add_log_noise,
    "complex": partial(F.add_complex_speckle, correlation=0.4),
}
every_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)


def neighbour_correlation(field, axis, lag=1):
    field = np.moveaxis(np.asarray(field), axis, 0)
    return np.corrcoef(field[lag:].ravel(), field[:-lag].ravel())[0, 1]


def distance_from_gamma(field, looks):
    return stats.kstest(field.flatten(), stats.gamma(looks, scale=1 / looks).cdf).statistic


@pytest.mark.parametrize("looks", [0.3, 1, 2.5, 4, 10, 50])
@pytest.mark.parametrize("correlation", [0.0, 0.15, 0.6])
def test_law_and_correlation(looks, correlation):
    field = F.speckle_field((1, 300, 401), looks=looks, correlation=correlation)
    assert field.min() > 0
    assert distance_from_gamma(field, looks) < 0.012
    assert field.var().item() == pytest.approx(1 / looks, rel=0.08)
    for axis in (-2, -1):
        assert neighbour_correlation(field, axis) == pytest.approx(correlation, abs=0.02)


@pytest.mark.parametrize("correlation", [0.0, torch.tensor([0.5, 0.0, 0.3])])
def test_each_item_has_its_own_parameters(correlation):
    looks = torch.tensor([0.7, 3.0, 12.4])
    fields = F.add_speckle(torch.ones(3, 1, 256, 256), looks=looks, correlation=correlation)
    for field, item_looks, wanted in zip(fields, looks, torch.zeros(3) + correlation, strict=True):
        assert distance_from_gamma(field, item_looks.item()) < 0.015
        assert neighbour_correlation(field, -1) == pytest.approx(wanted.item(), abs=0.02)


def test_correlated_speckle_does_not_wrap_around():
    field = F.speckle_field((400, 1, 16, 16), correlation=0.7)
    assert abs(neighbour_correlation(field, -1, lag=15)) < 0.1


def test_correlation_can_match_the_real_chip(shared):
    def local_ratio(intensity):
        return intensity / ndimage.uniform_filter(intensity, 15)

    real = local_ratio(np.square(np.load(shared / "data/sar/merlin_slc_real_imag.npy")).sum(-1))
    drawn = local_ratio(F.speckle_field((256, 256), correlation=0.43).numpy())
    ours, theirs = (np.mean([neighbour_correlation(x, k) for k in (0, 1)]) for x in (drawn, real))
    assert ours == pytest.approx(theirs, abs=0.02)


def test_a_uniform_draw_of_zero_gives_finite_speckle(monkeypatch):
    monkeypatch.setattr(torch, "rand", torch.zeros)
    assert F.speckle_field((4, 4), looks=8).isfinite().all()


def test_domains_agree_and_a_field_replays():
    intensity = torch.rand(2, 3, 9, 11) + 0.1
    expected = intensity * F.speckle_field(intensity.shape, looks=3, generator=seeded())
    forms = {"intensity": torch.clone, "amplitude": torch.sqrt, "db": lambda x: 10 * x.log10()}
    for domain, form in forms.items():
        result = F.add_speckle(form(intensity), looks=3, domain=domain, generator=seeded())
        torch.testing.assert_close(result, form(expected))
        slc = F.add_complex_speckle(form(intensity), domain=domain, generator=seeded())
        field = F.complex_speckle_field(intensity.shape, generator=seeded())
        torch.testing.assert_close(slc, intensity.sqrt() * field)


def test_one_field_can_serve_all_bands():
    image, field = torch.rand(2, 3, 4, 5), torch.rand(2, 1, 4, 5)
    assert torch.equal(F.apply_speckle(image, field), image * field)


def test_uniform_law():
    reach = math.sqrt(0.3)
    noisy = F.add_uniform_speckle(torch.full((200, 200), 2.0), variance=0.1)
    assert stats.kstest(noisy.flatten() / 2, stats.uniform(1 - reach, 2 * reach).cdf).pvalue > 0.01


def test_log_noise_law():
    db = F.add_log_noise(torch.zeros(300, 300), sigma=0.2, outliers=0.1, outlier_db=15, domain="db")
    for level in (-15, 15):
        assert ((db - level).abs() < 1e-3).float().mean().item() == pytest.approx(0.05, abs=0.004)
    gaussian = db[db.abs() < 14] * math.log(10) / 10
    assert stats.kstest(gaussian, stats.norm(0, 0.2).cdf).pvalue > 0.01


@pytest.mark.parametrize("correlation", [0.0, 0.5])
def test_complex_law(correlation):
    field = F.complex_speckle_field((300, 300), correlation=correlation)
    assert distance_from_gamma(field.abs().square(), 1) < 0.012
    phase = stats.uniform(-math.pi, 2 * math.pi)
    assert stats.kstest(field.angle().flatten(), phase.cdf).statistic < 0.012
    assert neighbour_correlation(field.abs().square(), 0) == pytest.approx(correlation, abs=0.02)


@every_model
def test_seeding_nodata_and_input(model, device):
    image = torch.ones(2, 2, 7, 9, device=device)
    image[0, 0, 3, 3] = math.nan
    before, state = image.clone(), torch.get_rng_state()
    first, again, other = (model(image, generator=seeded(seed)) for seed in (1, 1, 2))
    assert torch.equal(torch.get_rng_state(), state)
    assert torch.equal(first.isnan(), image.isnan())
    assert torch.equal(first[1], again[1])
    assert not torch.equal(first[1], other[1])
    assert not torch.equal(first[0, 1], first[1, 1])
    torch.testing.assert_close(image, before, equal_nan=True)


@given(
    shape=st.lists(st.integers(1, 5), min_size=2, max_size=5),
    dtype=st.sampled_from([torch.float16, torch.bfloat16, torch.float32, torch.float64]),
    looks=st.floats(0.01, 1e4),
    correlation=st.sampled_from([0.0, 0.01, 0.95]),
)
def test_any_shape_dtype_and_looks(shape, dtype, looks, correlation):
    image = torch.ones(shape, dtype=dtype)
    result = F.add_speckle(image, looks=looks, correlation=correlation, domain="db")
    assert (result.shape, result.dtype) == (image.shape, dtype)
    assert result.isfinite().all()


@every_model
def test_empty_batch_and_simulated_gpu(model):
    assert model(torch.ones(0, 1, 4, 4)).shape == (0, 1, 4, 4)
    assert_stays_on_gpu(model)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["whole", "fractional", "correlated"])
def test_compile_and_autocast(name):
    image = torch.rand(2, 1, 8, 8)
    results = []
    torch.compiler.reset()
    for model in (MODELS[name], torch.compile(MODELS[name], backend="aot_eager", fullgraph=True)):
        torch.manual_seed(1)
        with torch.autocast("cpu", enabled=bool(results)):
            results.append(model(image))
    torch.testing.assert_close(*results)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (partial(F.add_speckle, looks=0), "looks must be above 0"),
        (partial(F.add_speckle, looks=torch.ones(3)), "each of the 2 items"),
        (partial(F.add_speckle, correlation=1.0), "correlation must be at most 0.95"),
        (partial(F.add_speckle, domain="dB"), "Unknown domain"),
        (partial(F.add_uniform_speckle, variance=0.5), "variance must be at most"),
        (partial(F.add_log_noise, outliers=2), "outliers must be at most 1"),
        (partial(F.apply_speckle, field=torch.ones(5, 5)), "does not fit"),
        (partial(F.apply_speckle, field=torch.ones(4, 4) * 1j), "real tensor"),
        (lambda _: F.speckle_field((4,)), "Expected a shape"),
        (lambda _: F.speckle_field((4, 4), dtype=torch.uint8), "floating-point"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call(torch.ones(2, 1, 4, 4))
