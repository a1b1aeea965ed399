import os
import shutil
import warnings

import pytest
import torch
from torch.utils.data import DataLoader

from hazegen import datasets as D
from hazegen import io
from hazegen.datasets._workers import cache_warning
from hazegen.errors import HazegenWarning
from hazegen.io.formats import pictures
from support import clear_scene


@pytest.fixture
def large(tmp_path):
    for seed in range(3):
        io.write_image(tmp_path / f"in/{seed}.png", clear_scene(seed).repeat(1, 12, 12))
    return tmp_path / "in"


def tiles_of(folder, **options):
    return torch.stack(list(D.ImageTiles(folder, tile=200, **options)))


@pytest.mark.slow
def test_cached_tiles_are_the_same_and_are_not_decoded_again(large, tmp_path, monkeypatch):
    expected = tiles_of(large)
    loader = DataLoader(D.ImageTiles(large, tile=200, cache=tmp_path / "c"), 5, num_workers=2)
    assert torch.equal(torch.cat(list(loader)), expected)
    monkeypatch.setattr(pictures.PictureSource, "read", None)
    assert torch.equal(tiles_of(large, cache=tmp_path / "c"), expected)


@pytest.mark.slow
def test_jpeg_2000_with_nodata(tmp_path):
    image = clear_scene().repeat(1, 7, 7).clamp_min(0.01)
    io.write_image(tmp_path / "a.jp2", image.where(torch.arange(672) > 250, 0), dtype="uint8")
    plain, cached = (
        tiles_of(tmp_path / "a.jp2", nodata=0, **more) for more in ({}, {"cache": tmp_path / "c"})
    )
    assert torch.equal(plain, cached) and len(plain) == 3


@pytest.mark.slow
def test_a_changed_source_and_a_damaged_cache_are_noticed(large, tmp_path):
    tiles_of(large, cache=tmp_path / "c")
    before = (large / "0.png").stat()
    shutil.copy(large / "1.png", large / "0.png")
    os.utime(large / "0.png", ns=(before.st_atime_ns, before.st_mtime_ns))
    for block in (tmp_path / "c").rglob("*.npy"):
        os.truncate(block, 1000)
    assert torch.equal(tiles_of(large, cache=tmp_path / "c"), tiles_of(large))


def test_a_full_disk_costs_only_speed(large, tmp_path, monkeypatch):
    usage = shutil.disk_usage(tmp_path)._replace(free=0)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    with pytest.warns(HazegenWarning, match="cannot be written to"):
        assert torch.equal(tiles_of(large, cache=tmp_path / "c"), tiles_of(large))


@pytest.mark.parametrize(("shuffle", "expected"), [(False, 0), (True, 1)])
def test_thrashing_is_warned_of_once(large, monkeypatch, shuffle, expected):
    monkeypatch.setattr(cache_warning, "MAX_CACHED_BYTES", 1)
    with warnings.catch_warnings(record=True, action="always") as caught:
        list(DataLoader(D.ImageTiles(large, tile=200), shuffle=shuffle))
    assert sum("cache=" in str(each.message) for each in caught) == expected
