"""Pictures of unknown stretch, the edges of a swath, and scenes of many blocks."""

import json

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from hazegen import functional as F
from hazegen import io, scenes
from hazegen.analysis import detect_water, trace_waterline
from hazegen.analysis._water import _regions, _search
from hazegen.errors import HazegenWarning
from hazegen.metrics import iou
from support import landscape, seeded, write_geotiff


def coast(side=192):
    sea = torch.zeros(side, side, dtype=torch.bool)
    sea[:, -side // 3 :] = True
    clean = torch.where(sea, 10**-2.2, 10**-0.9)[None]
    return F.add_speckle(clean, looks=4, generator=seeded()), sea


def picture(values):
    low, high = values.quantile(torch.tensor([0.005, 0.995]))
    return (255 * (values - low) / (high - low)).clamp(0, 255).round().byte()


@pytest.mark.parametrize("stretch", [torch.log, torch.sqrt, torch.clone, lambda x: x**0.25])
@pytest.mark.parametrize(
    "form", [torch.clone, lambda x: 0.3 + x / 510, lambda x: x.expand(3, -1, -1)]
)
def test_a_pictures_stretch_does_not_matter(stretch, form):
    intensity, sea = coast()
    assert iou(detect_water(form(picture(stretch(intensity)))).mask, sea) > 0.97


def test_a_picture_of_plain_land_has_no_water():
    land = F.add_speckle(torch.ones(1, 128, 128), looks=4, generator=seeded())
    assert not detect_water(picture(land.log())).mask.any()


def test_a_white_margin_sets_no_threshold():
    intensity, sea = coast()
    faint = picture(intensity.log()) // 4
    faint[:, :40] = 255
    assert iou(detect_water(faint).mask[40:], sea[40:]) > 0.97


@pytest.mark.parametrize("domain", ["intensity", "db"])
@pytest.mark.parametrize("level", [1e-4, 4e-4, 1e-7, 0])
@pytest.mark.parametrize("slanted", [False, True])
def test_a_dark_border_is_nodata(domain, level, slanted):
    intensity, sea = coast()
    inside = torch.arange(192) - slanted * torch.arange(192)[:, None] // 4
    noise = F.add_speckle(torch.full_like(intensity, level), looks=4 if level > 1e-5 else 1e30)
    scene = torch.where(inside < 12, noise, intensity).masked_fill(inside < 0, torch.nan)
    found = detect_water(scene if domain == "intensity" else 10 * scene.log10(), domain=domain)
    assert iou(found.mask, sea) > 0.97
    assert not found.valid[inside < 12].any() and not found.line[:, :110].any()


def test_a_narrow_sea_along_the_edge_is_water():
    sea = torch.arange(192).expand(192, -1) < 12
    image = F.add_speckle(torch.where(sea, 10**-2.2, 10**-0.9)[None], looks=4)
    assert iou(detect_water(image, domain="intensity").mask, sea) > 0.85


def test_an_unnamed_angle_band_is_left_out():
    flood = F.add_speckle(
        torch.tensor([-21.0, -28]).view(2, 1, 1).expand(-1, 64, 64), looks=4, domain="db"
    )
    angle = torch.linspace(38, 39, 64).expand(1, 64, 64)
    with pytest.warns(HazegenWarning, match="Band 3 of 3 has no speckle"):
        assert detect_water(torch.cat([flood, angle]), domain="db").mask.all()


@pytest.mark.parametrize("fill", [0.0, 1e-7])
@pytest.mark.parametrize(
    "method", [F.boxcar_filter, F.gaussian_filter, F.lee_filter, F.frost_filter, F.median_filter]
)
def test_filters_do_not_smear_fill(method, fill):
    image = coast(64)[0]
    is_fill = torch.arange(64) + torch.arange(64)[:, None] < 40
    expected = method(image.masked_fill(is_fill, torch.nan)).nan_to_num(fill)
    torch.testing.assert_close(method(image.masked_fill(is_fill, fill)), expected)


def test_despeckling_a_file_does_not_smear_border_noise(tmp_path):
    image = coast()[0]
    image[..., :12] *= 1e-3
    scenes.despeckle(
        write_geotiff(tmp_path / "a.tif", image.numpy()), tmp_path / "b.tif", method="boxcar"
    )
    result = io.read_image(tmp_path / "b.tif", domain="intensity").pixels
    assert result[..., :12].mean() < 2e-4 and result[..., 12:15].mean() > 0.115


def test_the_threshold_follows_a_wide_swath():
    water = (torch.arange(4000) // 100 % 4 == 0).expand(96, -1)
    decibels = torch.where(water, -18.0, -8.0) - torch.linspace(0, 12, 4000)
    image = F.add_speckle(decibels[None] + 40, looks=4, domain="db")
    assert iou(detect_water(image, domain="db").mask, water) > 0.97


@given(seed=st.integers(0, 999), rows=st.integers(1, 9), corners=st.booleans())
def test_regions_of_strips_are_those_of_the_whole(seed, rows, corners):
    mask = np.random.default_rng(seed).random((23, 19)) < 0.5
    expected, count = ndimage.label(mask, np.ones((3, 3)) if corners else None)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_regions, "_STRIP_PIXELS", 19 * rows)
        regions = _regions.Regions(mask.__getitem__, mask.shape, corners_join=corners)
    numbers = np.concatenate([each for _, each in regions.look_up(np.arange(count + 1))])
    np.testing.assert_array_equal(numbers, expected)
    assert regions.areas[1:].tolist() == np.bincount(expected.ravel())[1:].tolist()


def test_blocks_give_the_bodies_and_lines_of_the_whole(tmp_path, monkeypatch):
    image = F.add_speckle(landscape(1, 320).reflectivity, looks=4)
    options = {"domain": "intensity", "multilook": 2, "window": 3}
    whole = detect_water(image, **options)
    lengths = [len(line) for line in trace_waterline(whole)]
    monkeypatch.setattr(_regions, "_STRIP_PIXELS", 320 * 17)
    assert lengths == pytest.approx([len(line) for line in trace_waterline(whole)], abs=1)
    monkeypatch.setattr(_search, "_BLOCK", 100)
    scenes.waterline(
        write_geotiff(tmp_path / "a.tif", image.numpy()), tmp_path / "m.tif", **options
    )
    assert iou(io.read_mask(tmp_path / "m.tif"), whole.mask) > 0.98
    assert len((tmp_path / "m_bodies.csv").read_text().splitlines()) - 1 == len(whole.areas) > 0
    assert len(json.loads((tmp_path / "m_line.geojson").read_text())["features"]) == len(lengths)


@pytest.mark.filterwarnings("ignore:This 8-bit picture")
def test_flood_pictures(shared):
    labelled = sorted(shared.glob("data/sar_water/ombria/*_label.png"))[::4]
    scores = []
    for path in labelled:
        pixels = io.read_image(str(path).replace("_label", "")).pixels
        found = detect_water(pixels).mask
        assert iou(detect_water(pixels**2).mask, found) > 0.8
        scores.append(iou(found, io.read_mask(path) > 0))
    assert sum(scores) / len(scores) > 0.45
