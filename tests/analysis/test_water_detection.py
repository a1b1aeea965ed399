import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats
from sklearn.mixture import GaussianMixture

from hazegen import functional as F
from hazegen import io
from hazegen.analysis import detect_water
from hazegen.analysis.water.histogram import histogram_threshold
from hazegen.errors import InputError, ScaleError
from hazegen.metrics import iou
from hazegen.synthetic import synthetic_landscape
from support import seeded

RULES = ["derivative", "em", "valley"]


def speckled(water, looks=4, correlation=0.0):
    """An uncalibrated amplitude, with water 12 dB below land."""
    clean = torch.where(water, 50.0, 200.0)[None]
    return F.add_speckle(
        clean, looks=looks, domain="amplitude", correlation=correlation, generator=seeded()
    )[0]


def coast(size=128):
    water = torch.zeros(size, size, dtype=torch.bool)
    water[:, : size // 3] = True
    return water


def three_lakes():
    image = torch.full((96, 128), 200.0)
    image[5:15, 5:25] = image[40:80, 60:110] = image[50:80, 10:30] = 50
    return image


@pytest.mark.parametrize("looks", [None, 4, 1])
def test_synthetic_landscapes(looks):
    for seed in range(3):
        _, image, water = synthetic_landscape(192, seed=seed)
        if looks:
            image = F.add_speckle(image, looks=looks, generator=seeded(seed))
        assert iou(detect_water(image, domain="intensity").mask, water) > 0.85


@pytest.mark.parametrize("method", ["auto", "paper"])
@pytest.mark.parametrize("rule", [*RULES, 100.0])
def test_every_rule_finds_a_coast(method, rule):
    result = detect_water(speckled(coast()), method=method, threshold=rule)
    assert iou(result.mask, coast()) > 0.93
    assert 55 < result.threshold < 180
    assert result.reason is None


def test_rules_match_the_mixture_they_split():
    random = np.random.default_rng(0)
    values = np.concatenate([random.normal(-20, 1.5, 60_000), random.normal(-11, 2.5, 140_000)])
    dip = optimize.minimize_scalar(
        lambda x: 0.3 * stats.norm.pdf(x, -20, 1.5) + 0.7 * stats.norm.pdf(x, -11, 2.5),
        bounds=(-20, -11),
    ).x
    fit = GaussianMixture(2, tol=1e-6, random_state=0).fit(values[::10, None])
    crossing = optimize.brentq(lambda x: fit.predict_proba([[x]])[0, 0] - 0.5, -20, -11)
    assert histogram_threshold(values, "derivative") == pytest.approx(dip, abs=0.15)
    assert histogram_threshold(values, "valley") == pytest.approx(dip, abs=0.2)
    assert histogram_threshold(values, "em") == pytest.approx(crossing, abs=0.1)


def test_scarce_water_is_found():
    water = torch.zeros(384, 384, dtype=torch.bool)
    water[100:130, 200:230] = True
    assert iou(detect_water(speckled(water, looks=1)).mask, water) > 0.85


def test_oversampled_speckle_is_smoothed_further():
    result = detect_water(speckled(coast(256), looks=1, correlation=0.75))
    assert len(result.areas) == 1
    assert iou(result.mask, coast(256)) > 0.95


def test_domains_and_scales_agree():
    amplitude = speckled(coast())
    expected = detect_water(amplitude)
    for domain, convert in [
        ("intensity", lambda x: x**2),
        ("db", lambda x: 20 * torch.as_tensor(x).log10()),
        ("amplitude", lambda x: x * 1e-25),
        ("amplitude", lambda x: x * 1e25),
    ]:
        result = detect_water(convert(amplitude), domain=domain)
        assert iou(result.mask, expected.mask) > 0.999
        assert result.threshold == pytest.approx(float(convert(expected.threshold)), 1e-3, 0)


def test_the_reported_threshold_can_be_given_back():
    image = speckled(coast(), looks=1)
    found = detect_water(image)
    # The default rule eases its threshold amid water, and a number is applied as it is.
    assert iou(detect_water(image, threshold=found.threshold).mask, found.mask) > 0.99


@pytest.mark.parametrize("options", [{"method": "paper"}, {"threshold": "valley"}])
def test_a_threshold_that_is_not_eased_gives_back_the_same_mask(options):
    image = speckled(coast(), looks=1)
    found = detect_water(image, **options)
    again = detect_water(image, **options | {"threshold": found.threshold})
    assert found.mask.any() and torch.equal(again.mask, found.mask)


@pytest.mark.parametrize("dtype", [torch.uint8, torch.uint16, torch.float16, torch.float64])
def test_dtypes_and_devices(dtype, device):
    if device.type == "mps" and dtype == torch.float64:
        pytest.skip("MPS has no float64")
    result = detect_water(three_lakes().to(dtype).to(device))
    assert result.areas.tolist() == [2000, 600, 200]
    assert result.mask.device.type == result.line.device.type == device.type


@pytest.mark.parametrize("options", [{}, *({"method": "paper", "threshold": r} for r in RULES)])
@pytest.mark.parametrize("looks", [1, 4, 1e6])
def test_plain_land_is_not_split(options, looks):
    result = detect_water(speckled(torch.zeros(128, 128, dtype=torch.bool), looks), **options)
    assert not result.mask.any() and not result.line.any()
    assert result.reason and math.isnan(result.threshold) and len(result.areas) == 0


def test_land_beside_buildings_is_not_water():
    image = torch.full((128, 128), 200.0)
    for top in range(20, 100, 10):
        for left in range(20, 100, 10):
            image[top : top + 5, left : left + 5] = 900
    assert not detect_water(image).mask.any()


def test_a_pale_field_is_dropped_but_a_pale_sea_is_kept():
    decibels = torch.full((256, 256), 40.0)
    for top in range(10, 240, 40):
        decibels[top : top + 24, 20:44] = 24
    decibels[100:116, 100:116] = decibels[:, 220:] = 30.5
    mask = detect_water(decibels, domain="db").mask
    assert mask[20, 30] and mask[:, 220:].all() and not mask[108, 108]


@pytest.mark.parametrize("levels", [[-23.0], [-11.0, -26.0]])
def test_calibrated_open_water_needs_no_shore(levels):
    clean = torch.tensor(levels).reshape(-1, 1, 1).expand(-1, 64, 64)
    image = F.add_speckle(clean, looks=4, domain="db", generator=seeded())
    result = detect_water(image, domain="db")
    assert result.mask.all() and not result.line.any()
    assert not detect_water(image, domain="db", calibrated=False).mask.any()
    assert not detect_water(image + 10, domain="db").mask.any()


def test_calibrated_fields_beside_a_town_are_not_water():
    decibels = torch.where(coast(), -9.0, -1.0)
    assert detect_water(decibels, domain="db").mask.any()
    assert not detect_water(decibels, domain="db", calibrated=True).mask.any()
    assert not detect_water(torch.stack([decibels, decibels - 7]), domain="db").mask.any()


@pytest.mark.parametrize("method", ["auto", "paper"])
@pytest.mark.parametrize("fill", [math.nan, 0.0])
def test_nodata_is_neither_water_nor_shore(method, fill):
    image = speckled(coast())
    image[:31] = fill
    before = image.clone()
    result = detect_water(image, method=method)
    assert not result.valid[:31].any() and result.valid[31:].all()
    assert not result.mask[:31].any() and result.mask[31:, :38].all()
    rows, columns = result.line.nonzero().T
    assert rows.min() == 31 and (columns - 42).abs().max() <= 4
    torch.testing.assert_close(image, before, equal_nan=True)


def test_zeros_inside_the_scene_are_water():
    lake = torch.zeros(96, 96, dtype=torch.bool)
    lake[30:60, 30:60] = True
    assert iou(detect_water(speckled(lake) * ~lake).mask, lake) > 0.9
    assert torch.equal(detect_water((~coast()).float()).mask, coast())


def test_an_empty_band_is_ignored():
    image = torch.stack([three_lakes(), torch.full((96, 128), math.nan)])
    assert detect_water(image).areas.tolist() == [2000, 600, 200]


@pytest.mark.parametrize(
    ("options", "areas"),
    [
        ({}, [2000, 600, 200]),
        ({"min_area": 201}, [2000, 600]),
        ({"select": "largest"}, [2000]),
        ({"labels": [3, 2]}, [600, 200]),
        ({"points": [(24.9, 5)]}, [200]),
        ({"labels": [1], "points": np.array([[12, 70], [70, 50]])}, [2000, 600]),
    ],
)
def test_selection(options, areas):
    result = detect_water(three_lakes(), **options)
    assert result.areas.tolist() == result.labels.flatten().bincount()[1:].tolist() == areas
    assert torch.equal(result.mask, result.labels > 0)


def test_small_islands_are_filled_and_small_bodies_explained():
    image = three_lakes()
    image[50:53, 70:73] = 200
    assert detect_water(image).areas[0] == 2000
    assert detect_water(image, min_area=0).areas[0] == 1991
    assert "minimum of 5000" in detect_water(image, min_area=5000).reason
    assert "darker than the threshold" in detect_water(image, threshold=1).reason


@pytest.mark.filterwarnings("error")
@given(
    shape=st.tuples(st.integers(1, 3), st.integers(1, 40), st.integers(1, 40)),
    content=st.sampled_from(["zeros", "constant", "noise", "holes", "coast"]),
    method=st.sampled_from(["auto", "paper"]),
    rule=st.sampled_from([None, *RULES, 0.5]),
    multilook=st.sampled_from([None, 1, 3, 64]),
    window=st.sampled_from([None, 1, 5]),
)
def test_any_image_gives_a_consistent_result(shape, content, method, rule, multilook, window):
    image = torch.rand(shape, generator=seeded())
    if content in ("zeros", "constant"):
        image.fill_(content == "constant")
    elif content == "holes":
        image[..., 1:][image[..., 1:] > 0.8] = math.nan
    elif content == "coast":
        image[..., : shape[2] // 2] *= 0.1
    result = detect_water(image, method=method, threshold=rule, multilook=multilook, window=window)
    assert result.mask.shape == result.line.shape == shape[1:]
    assert not ((result.mask | result.line) & ~result.valid).any()
    assert result.areas.sum() == result.mask.sum()
    assert (result.reason is None) == bool(result.mask.any())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"domain": "power"}, "Unknown domain"),
        ({"method": "papr"}, "Did you mean 'paper'"),
        ({"threshold": "otsu"}, "Unknown threshold"),
        ({"threshold": -15}, "above 0"),
        ({"threshold": math.nan}, "finite"),
        ({"method": "paper", "threshold": "midpoint"}, "no midpoint"),
        ({"window": 4}, "odd"),
        ({"multilook": 0}, "multilook"),
        ({"min_area": -1}, "min_area"),
        ({"min_contrast": -1}, "min_contrast"),
        ({"edge": "sobel"}, "Unknown edge"),
        ({"select": "largest", "labels": [1]}, "not both"),
        ({"labels": [4]}, "from 1 to 3"),
        ({"points": [(0, 0)]}, "No water was found"),
        ({"points": [(128, 0)]}, "x below 128"),
        ({"points": (12, 70)}, r"A point is \(x, y\)"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        detect_water(three_lakes(), **options)


def test_bad_images():
    with pytest.raises(InputError, match="Every pixel is nodata"):
        detect_water(torch.full((2, 8, 8), math.nan))
    with pytest.raises(InputError, match="one at a time"):
        detect_water(torch.ones(2, 1, 8, 8))
    with pytest.raises(InputError, match="complex"):
        detect_water(torch.ones(8, 8, dtype=torch.complex64))
    with pytest.raises(ScaleError, match="set the domain to db"):
        detect_water(-three_lakes())
    with pytest.raises(ScaleError, match="cannot be decibels"):
        detect_water(10 * three_lakes(), domain="db")


@pytest.mark.slow
def test_labelled_chips(shared):
    folder = shared / "data/sar_water"
    scores = {}
    for path in folder.glob("kompsat5/*.tif"):
        result = detect_water(io.read_image(path, domain="amplitude").pixels)
        scores[path.stem] = iou(result.mask, io.read_mask(path.with_name(f"{path.stem}_label.png")))
    for name in ("India_900498", "USA_905409", "Spain_7370579", "Ghana_53713"):
        image = io.read_image(folder / f"sen1floods11/{name}_S1Hand.tif", domain="db")
        labels = io.read_mask(folder / f"sen1floods11/{name}_LabelHand.tif")
        scores[name] = iou(detect_water(image.pixels, domain="db").mask, labels)
    assert scores.pop("Ghana_53713") == 1
    assert len(scores) == 6 and sum(scores.values()) / 6 > 0.8
