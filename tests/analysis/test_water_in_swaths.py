"""The edges of a swath, and scenes of many blocks."""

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
from hazegen.analysis.water import bodies, search
from hazegen.errors import HazegenWarning
from hazegen.metrics import iou
from support import coast, landscape, write_geotiff


@pytest.mark.parametrize(("domain", "fill"), [("intensity", 65535), ("intensity", 0.05), ("db", 0)])
@pytest.mark.parametrize("slope", [0, 0.3])
def test_a_flat_margin_is_nodata(domain, fill, slope):
    intensity, sea = coast()
    image = 10 * intensity.log10() if domain == "db" else intensity
    depth = torch.arange(192)[:, None] - 30 - slope * torch.arange(192)
    found = detect_water(image.masked_fill(depth < 0, fill), domain=domain)
    assert not found.valid[depth < 0].any() and found.valid[depth > 3].all()
    assert iou(found.mask, sea, valid=found.valid) > 0.97
    assert not found.line[:, 140:].any()


@pytest.mark.slow
def test_blocks_that_lie_wholly_in_a_flat_margin(monkeypatch):
    monkeypatch.setattr(search, "_BLOCK", 256)
    monkeypatch.setattr(search, "_SAMPLED_SIDE", 128)
    intensity, sea = coast(1024)
    intensity[:, :450] = 1
    found = detect_water(intensity, domain="intensity")
    assert not found.valid[:450].any() and found.valid[453:].all()
    assert iou(found.mask, sea, valid=found.valid) > 0.99


def test_flat_water_and_clipped_land_are_no_margin():
    intensity, sea = coast()
    assert iou(detect_water(intensity.masked_fill(sea, 0.005), domain="intensity").mask, sea) > 0.97
    bay = torch.arange(192) > 110 + 40 * (torch.arange(192)[:, None] / 15).sin()
    clipped = torch.where(bay, intensity[..., 128:].repeat(1, 1, 3), 0.1)
    found = detect_water(clipped, domain="intensity")
    assert found.valid.all() and iou(found.mask, bay) > 0.95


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


@pytest.mark.parametrize(
    ("options", "factor"), [({"method": "boxcar"}, 1), ({"method": "multilook", "factor": 8}, 8)]
)
@pytest.mark.parametrize(("gain", "fill"), [(1e-3, 0), (0, 5)])
def test_despeckling_a_file_does_not_smear_its_edge(tmp_path, options, factor, gain, fill):
    image = coast()[0]
    image[..., :18] = gain * image[..., :18] + fill
    scenes.despeckle(
        write_geotiff(tmp_path / "a.tif", image.numpy()), tmp_path / "b.tif", **options
    )
    result = io.read_image(tmp_path / "b.tif", domain="intensity").pixels
    assert result[..., : 16 // factor].mean() == pytest.approx(
        image[..., :16].mean().item(), rel=0.01
    )
    assert result[..., 20 // factor].mean() == pytest.approx(10**-0.9, rel=0.1)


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
        patch.setattr(bodies, "_STRIP_PIXELS", 19 * rows)
        regions = bodies.Regions(mask.__getitem__, mask.shape, corners_join=corners)
    numbers = np.concatenate([each for _, each in regions.look_up(np.arange(count + 1))])
    np.testing.assert_array_equal(numbers, expected)
    assert regions.areas[1:].tolist() == np.bincount(expected.ravel())[1:].tolist()


@pytest.mark.slow
def test_blocks_give_the_bodies_and_lines_of_the_whole(tmp_path, monkeypatch):
    image = F.add_speckle(landscape(1, 320).reflectivity, looks=4)
    options = {"domain": "intensity", "multilook": 2, "window": 3}
    whole = detect_water(image, **options)
    lengths = [len(line) for line in trace_waterline(whole)]
    monkeypatch.setattr(bodies, "_STRIP_PIXELS", 320 * 17)
    assert lengths == pytest.approx([len(line) for line in trace_waterline(whole)], abs=1)
    monkeypatch.setattr(search, "_BLOCK", 100)
    scenes.waterline(
        write_geotiff(tmp_path / "a.tif", image.numpy()), tmp_path / "m.tif", **options
    )
    assert iou(io.read_mask(tmp_path / "m.tif"), whole.mask) > 0.98
    assert len((tmp_path / "m_bodies.csv").read_text().splitlines()) - 1 == len(whole.areas) > 0
    assert len(json.loads((tmp_path / "m_line.geojson").read_text())["features"]) == len(lengths)
