"""Exact cover, its bins and the fixed test conditions, by every way in."""

import dataclasses
import itertools
import math

import pytest
import torch

from hazegen import datasets as D
from hazegen import io
from hazegen import transforms as T
from hazegen.cli import main
from hazegen.errors import InputError
from hazegen.io import overview
from hazegen.scenes import hazing
from support import arrays, clear_scene, seeded, write_geotiff

VEILS = (0.15, 0.3, 0.5, 0.8, 1.2)
COVERS = (0.1, 0.2, 0.35, 0.5, 0.7)
BATCH = clear_scene(0, 48).expand(8, -1, -1, -1)


def is_cloud(mask):
    return (mask == 1) | (mask == 2)


def records(corruption):
    clouds = (
        T.RandomCloud(corruption=corruption, severity=n, cloud_mask=True) for n in range(1, 6)
    )
    return [cloud.record(BATCH, generator=seeded(4)) for cloud in clouds]


def test_haze_has_its_optical_depth_and_one_colour_at_every_severity():
    found = records("haze")
    for record, depth in zip(found, VEILS, strict=True):
        assert (record["transmission"] - math.exp(-depth)).abs().max() < 1e-5
        assert torch.equal(record["airlight"], found[0]["airlight"])


def test_the_cloud_of_a_severity_lies_within_that_of_the_next():
    masks = [record["cloud_mask"] for record in records("cloud")]
    for mask, cover in zip(masks, COVERS, strict=True):
        assert (is_cloud(mask).float().mean((1, 2)) - cover).abs().max() < 0.02
        assert (mask == 3).any()
    for less, more in itertools.pairwise(masks):
        assert not (is_cloud(less) & ~is_cloud(more)).any()


@pytest.mark.parametrize("corruption", ["haze", "cloud"])
def test_a_condition_is_the_same_however_it_is_made(corruption):
    options = {"corruption": corruption, "severity": 3}
    set_later = T.RandomCloud(corruption="haze", severity=1)
    set_later.corruption = corruption
    set_later.severity = 3
    ways = (
        D.Recipe(**options).transform(),
        D.load_recipe("natural", **options).transform(),
        D.load_recipe("paper-haze", **options).transform(),
        dataclasses.replace(T.RandomCloud(corruption=corruption, severity=5), severity=3),
        set_later,
    )
    expected = T.RandomCloud(**options)(BATCH, generator=seeded(1))
    for way in ways:
        assert torch.equal(way(BATCH, generator=seeded(1)), expected)


@pytest.mark.parametrize("make", [T.RandomCloud, D.Recipe])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"corruption": "haze"}, "Give both"),
        ({"corruption": "haze", "severity": 6}, "severity"),
        ({"corruption": "haze", "severity": 2.5}, "severity"),
        ({"corruption": "fog", "severity": 1}, "corruption"),
        ({"corruption": "cloud", "severity": 1, "cloud_cover": 0.5}, "takes no cloud_cover"),
        ({"corruption": "cloud", "severity": 1, "skies": "cirrus"}, "takes no skies"),
    ],
)
def test_a_condition_that_is_not_fixed_is_refused(make, options, message):
    with pytest.raises(InputError, match=message):
        make(**options)


@pytest.mark.slow
def test_generate_stores_the_same_tiles_and_sky_at_each_severity(scenes, tmp_path):
    files = []
    for severity in (1, 4):
        path = tmp_path / f"{severity}.h5"
        flags = f"--corruption cloud --severity {severity} --samples 6 --tile 32 --workers 1"
        with pytest.raises(SystemExit, match="0"):
            main(["generate", str(scenes), str(path), *flags.split()])
        files.append(arrays(path))
        assert files[-1]["train/cloud_cover"] == pytest.approx(COVERS[severity - 1], abs=0.02)
    for name in ("clean", "thickness", "shadow_offset"):
        assert (files[0][f"train/{name}"] == files[1][f"train/{name}"]).all()


@pytest.mark.slow
def test_a_dataset_is_balanced_over_bins_of_cover(scenes, tmp_path):
    recipe = D.load_recipe("natural", strata="cover", samples=15, tile=32, splits="1,0,0")
    path = D.generate(scenes, tmp_path / "a.h5", recipe).path
    stored = arrays(path)
    assert stored["train/level"].tolist() == [0, 1, 2, 3, 4] * 3
    assert (stored["train/cloud_cover"] * 5).clip(0, 4.5).astype(int).tolist() == [
        0,
        1,
        2,
        3,
        4,
    ] * 3
    assert D.verify(path) == []
    assert len(D.HDF5Pairs(path, level="80-100%")) == 3
    on_the_fly = D.PairedDataset(scenes, recipe, tile=32, fixed=True)
    assert set(D.evaluate(lambda x: x, on_the_fly).levels) <= set(D.HDF5Pairs(path).level_names)


def test_a_range_of_cover_replaces_the_clear_share_and_keeps_to_its_bins(scenes, tmp_path):
    plain = D.load_recipe("natural", cloud_cover=(0.3, 0.5))
    cover = plain.transform().record(BATCH.repeat(8, 1, 1, 1), generator=seeded(0))["cloud_cover"]
    assert 0.29 < cover.min() < cover.max() < 0.51
    recipe = D.load_recipe(plain, strata="cover", samples=6, tile=32, splits="1,0,0")
    stored = arrays(D.generate(scenes, tmp_path / "a.h5", recipe).path)
    assert stored["train/level"].tolist() == [1, 2] * 3
    assert stored["train/cloud_cover"] == pytest.approx(0.4, abs=0.11)


@pytest.mark.parametrize("is_large", [False, True])
def test_a_whole_scene_gets_the_cover_that_was_asked_for(is_large, tmp_path, monkeypatch):
    if is_large:
        monkeypatch.setattr(hazing, "shrink_factor", lambda info: 2.0)
        monkeypatch.setattr(
            hazing, "read_overview", lambda r: overview.read_overview(r)[:, ::2, ::2]
        )
    pixels = torch.full((3, 200, 260), 0.001)
    pixels[:, :, :90] = torch.nan
    source = write_geotiff(tmp_path / "a.tif", pixels.numpy())
    # Over black ground, this sky is as bright as its cloud reflects, which is 0.06 at a label.
    sky = T.Sky(top_height=1, cover=0.1, thickness=6, softness=0.1, brightness=1, spread=0)
    for seed in range(3):
        output = tmp_path / f"{seed}.tif"
        hazing.haze(source, output, haze_model="cloud", skies=sky, cloud_cover=0.6, seed=seed)
        green = io.read_image(output).pixels[1, :, 90:]
        assert (green > 0.063).float().mean() == pytest.approx(0.6, abs=0.02)
