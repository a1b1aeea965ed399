"""Look pairs, their score, and speckle that correlates differently on the two axes."""

import runpy

import numpy as np
import pytest
import rasterio
import torch
from hypothesis import given
from hypothesis import strategies as st

from hazegen import datasets as D
from hazegen import functional as F
from hazegen import io, metrics, models, scenes
from hazegen import transforms as T
from hazegen.errors import HazegenWarning, InputError
from hazegen.functional.speckle.looks import measure_passband
from support import landscape, seeded, write_geotiff


def correlation(one, other):
    return np.corrcoef(one.flatten(), other.flatten())[0, 1]


def product(centre, reach, taper):
    offset = (torch.fft.fftfreq(400) - centre + 0.5) % 1 - 0.5
    window = (taper + (1 - taper) * torch.cos(torch.pi * offset / reach)) * (offset.abs() < reach)
    return torch.fft.ifft(torch.randn(300, 400, dtype=torch.complex64, generator=seeded()) * window)


@pytest.mark.slow
@given(st.floats(-0.5, 0.5), st.floats(0.25, 0.45), st.floats(0.6, 1))
def test_the_spectrum_is_measured_and_the_looks_are_independent(centre, reach, taper):
    slc = product(centre, reach, taper)
    band = measure_passband(slc)
    assert (band.centre - centre + 0.5) % 1 == pytest.approx(0.5, abs=0.01)
    assert band[1:3] == pytest.approx((reach, taper), abs=0.025)
    first, second = F.split_looks(slc)
    intensity = slc.abs().square()
    assert abs(correlation(first, second)) < 0.02
    assert [first.mean(), second.mean()] == pytest.approx([intensity.mean().item()] * 2, rel=0.08)
    wanted = correlation(intensity[:, 1:], intensity[:, :-1])
    assert correlation(first[:, 1:], first[:, :-1]) == pytest.approx(wanted, abs=0.04)


@pytest.mark.parametrize("looks", [1, 2.5, 4])
def test_each_axis_has_its_own_correlation(looks):
    noisy = T.RandomSpeckle(looks=looks, correlation=0.1, vertical_correlation=0.5)(
        torch.ones(400, 400)
    )
    measured = correlation(noisy[:, 1:], noisy[:, :-1]), correlation(noisy[1:], noisy[:-1])
    assert measured == pytest.approx((0.1, 0.5), abs=0.02)
    assert F.estimate_speckle_correlation(noisy, per_axis=True).tolist() == pytest.approx(
        measured, abs=0.05
    )


def test_despeckle_gains_from_knowing_the_axes():
    clean = landscape(0, 128).reflectivity
    noisy = F.add_speckle(clean, correlation=0, vertical_correlation=0.6, generator=seeded())
    told, swapped, estimated = (
        (F.despeckle(noisy, **options) / clean).log().square().mean()
        for options in (
            {"correlation": 0, "vertical_correlation": 0.6},
            {"correlation": 0.6, "vertical_correlation": 0},
            {},
        )
    )
    assert told < 0.9 * swapped and estimated < 1.05 * told


def test_the_texture_of_towns_is_not_speckle(shared):
    for path in sorted(shared.glob("data/sar_slc/val/[rs]*.npy")):
        intensity = torch.tensor(abs(np.load(path)) ** 2)
        assert 0.1 <= F.estimate_speckle_correlation(intensity) <= 0.305
        assert F.estimate_looks(intensity) == pytest.approx(1, abs=0.15)
        # Two by two correlated pixels hold about three looks.
        assert 2 < F.estimate_looks(F.multilook(intensity)) < 4.5


def test_the_score_is_the_yardsticks(shared, reference):
    judge = runpy.run_path(str(reference / "sar_judge.py"))
    for path in sorted(shared.glob("data/sar_slc/train/[ac]*.npy")):
        pair = judge["look_pair"](np.load(path))
        (wanted,) = judge["scores"](F.lee_filter, [pair])
        ours = metrics.look_pair_score(
            *(x[..., 8:-8, 8:-8] for x in (F.lee_filter(pair), pair.flip(0)))
        )
        assert ours.mean() == pytest.approx(wanted, abs=1e-4)
        assert scenes.assess(path, method="lee").look_pair_score == pytest.approx(wanted, abs=0.01)


@pytest.mark.filterwarnings("ignore:.*is assumed to hold intensity")
def test_assess_tells_too_little_smoothing_from_too_much(tmp_path):
    clean = landscape(0, 256).reflectivity
    noisy = F.add_speckle(clean, looks=4, generator=seeded())
    source = write_geotiff(tmp_path / "noisy.tif", noisy.numpy())
    results = (clean, (clean + noisy) / 2, F.boxcar_filter(noisy, window=21), 2 * clean)
    ideal, rough, blurred, bright = (
        scenes.assess(source, write_geotiff(tmp_path / "result.tif", each.numpy()))
        for each in results
    )
    assert (ideal.ratio_mean, ideal.ratio_looks) == pytest.approx((1, 4), rel=0.03)
    assert abs(ideal.ratio_structure) < 0.01 and ideal.look_pair_score is None
    assert rough.ratio_looks > 10 and blurred.ratio_structure > 0.2
    assert bright.ratio_mean == pytest.approx(0.5, rel=0.02)


@pytest.mark.slow
def test_assess_gives_a_model_the_score_of_its_restored_file(tmp_path):
    clean = landscape(0, 256).reflectivity[None].expand(4, -1, -1, -1)
    pairs = D.PairedDataset(clean, T.RandomSpeckle(looks=4), fresh=True)
    models.train(pairs, model := tmp_path / "model.safetensors", steps=2, width=4, crop=32)
    source = write_geotiff(tmp_path / "noisy.tif", pairs[0]["degraded"].sqrt().numpy())
    scenes.restore(model, source, tmp_path / "restored.tif", domain="amplitude")
    direct, by_file = (
        scenes.assess(source, each, domain="amplitude")
        for each in (model, tmp_path / "restored.tif")
    )
    assert vars(direct) == pytest.approx(vars(by_file), abs=1e-3)


def test_assess_scores_another_programs_result_on_a_written_look(tmp_path, run):
    slc = F.add_complex_speckle(torch.ones(1, 256, 256), correlation=0.2)
    source = write_geotiff(tmp_path / "slc.tif", slc.numpy())
    assert "look-pair score" in run(
        "assess", source, "--method", "lee", "--write-look", tmp_path / "look.tif"
    )
    run(
        "despeckle",
        tmp_path / "look.tif",
        tmp_path / "smooth.tif",
        "--method",
        "boxcar",
        "--window",
        31,
    )
    assert abs(scenes.assess(source, tmp_path / "smooth.tif").look_pair_score) < 0.02
    assert scenes.assess(source, tmp_path / "look.tif").look_pair_score > 1


@pytest.mark.filterwarnings("ignore:.*is assumed to hold intensity")
def test_assess_matches_polarisations_and_refuses_other_ground(tmp_path):
    def written(name, pixels, names, **profile):
        with rasterio.open(write_geotiff(tmp_path / name, pixels.numpy(), **profile), "r+") as file:
            file.descriptions = names
        return tmp_path / name

    clean = landscape().reflectivity * torch.tensor([1, 0.2]).view(2, 1, 1)
    source = written("a.tif", F.add_speckle(clean, looks=4), ("VV", "VH"))
    swapped = written("b.tif", clean.flip(0), ("VH", "VV"))
    for bands in (None, ["VV"]):
        assert scenes.assess(source, swapped, bands=bands).ratio_mean == pytest.approx(1, abs=0.03)
    far = rasterio.Affine(10, 0, 590000, 0, -10, 4000000)
    with pytest.raises(InputError, match="other ground"):
        scenes.assess(source, written("c.tif", clean, ("VV", "VH"), transform=far))


def test_assess_names_an_assumed_domain_and_a_result_on_another_scale(tmp_path):
    clean = landscape().reflectivity
    source = write_geotiff(tmp_path / "a.tif", F.add_speckle(clean).numpy())
    with pytest.warns(HazegenWarning) as said:
        scenes.assess(source, write_geotiff(tmp_path / "b.tif", 255 * clean.numpy()))
    assert "assumed to hold intensity" in str(said[0].message)
    assert "another scale" in str(said[1].message)


def test_assess_says_what_it_measured_of_a_bad_despeckler(tmp_path):
    source = write_geotiff(tmp_path / "a.tif", F.add_speckle(landscape().reflectivity).numpy())
    with pytest.warns(HazegenWarning, match="on average 0.25 times") as said:
        scenes.assess(source, lambda image: 4 * image, domain="intensity")
    assert not any("scale" in str(each.message) for each in said)


def test_what_is_made_from_complex_data_states_its_domain(tmp_path):
    source = write_geotiff(
        tmp_path / "a.tif", F.add_complex_speckle(landscape().reflectivity).numpy()
    )
    with pytest.warns(HazegenWarning, match="does not keep the phase"):
        scenes.despeckle(source, tmp_path / "b.tif", method="lee", domain="amplitude")
    assert io.read_image(tmp_path / "b.tif").info.domain == "amplitude"
