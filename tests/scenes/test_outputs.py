"""Commands write all their outputs or none, and spare their inputs."""

import errno

import pytest
import rasterio.shutil

import products as P
from hazegen import io
from hazegen._core import files
from support import clear_scene, coast


@pytest.fixture
def disk_fills_at(monkeypatch):
    """Make the nth file that is flushed to the disk fail."""

    def fill(nth):
        seen, sync = {}, files._sync

        def failing(path):
            if seen.setdefault(path, len(seen) + 1) == nth:
                raise OSError(errno.ENOSPC, "No space left on device")
            sync(path)

        monkeypatch.setattr(files, "_sync", failing)

    return fill


@pytest.mark.parametrize("nth", [1, 4])
def test_waterline_leaves_nothing_on_a_full_disk(tmp_path, run, disk_fills_at, nth):
    source = P.save(tmp_path / "sar.tif", coast()[0].numpy())
    disk_fills_at(nth)
    assert "No space" in run("waterline", source, tmp_path / "out", status=2)
    assert list((tmp_path / "out").iterdir()) == []
    run("waterline", source, tmp_path / "out")
    assert len(list((tmp_path / "out").iterdir())) == 4


@pytest.mark.slow
def test_fit_leaves_no_recipe_without_its_picture(scenes, tmp_path, run, disk_fills_at):
    for seed in range(4):
        io.write_image(tmp_path / f"hazy/{seed}.png", 0.6 * clear_scene(seed) + 0.3)
    disk_fills_at(2)
    command = ["fit", scenes, tmp_path / "hazy", tmp_path / "out/a.toml"]
    assert "No space" in run(*command, "--tile", 48, "--steps", 1, status=2)
    assert list((tmp_path / "out").iterdir()) == []


def test_a_full_disk_stops_a_folder_and_says_what_is_kept(scenes, tmp_path, run, disk_fills_at):
    disk_fills_at(2)
    assert "results for scene0.png are whole" in run("haze", scenes, tmp_path, status=2)
    assert [path.name for path in tmp_path.iterdir()] == ["scene0.png"]


@pytest.mark.slow
def test_an_output_that_is_an_input_is_called_so(tmp_path, run):
    image = P.save(tmp_path / "in/a.tif", (clear_scene() * 255).byte().numpy())
    rasterio.shutil.copy(image, tmp_path / "a.vrt", driver="VRT")
    (tmp_path / "link.tif").hardlink_to(image)
    product, _ = P.landsat(tmp_path)
    before = image.read_bytes()
    for command in (
        ["haze", image.parent, image.parent],
        ["speckle", image, tmp_path / "link.tif"],
        ["despeckle", tmp_path / "a.vrt", image],
        ["waterline", image, image],
        ["haze", product, product / f"{P.LANDSAT}_SR_B4.TIF"],
        ["fit", product, image.parent, image, "--overwrite"],
        ["bands", image, "--plot", image, "--overwrite"],
        ["generate", tmp_path / "a.vrt", image, "--overwrite"],
    ):
        assert "is one of the sources" in run(*command, status=2)
    assert image.read_bytes() == before
    run("haze", image, image, "--overwrite")
    assert image.read_bytes() != before
