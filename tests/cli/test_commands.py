import shutil
import subprocess
import sys

import numpy as np
import PIL.Image
import pytest
import rasterio
import torch

from hazegen import analysis, io, metrics
from hazegen import datasets as D
from panels import assert_shows_pairs, correlation, find_panels, read_panels
from support import clear_scene


def pixels(path):
    with rasterio.open(path) as file:
        return torch.from_numpy(file.read().astype(np.float32))


@pytest.mark.slow
@pytest.mark.parametrize("words", [["generate", "--help"], ["--help-all"]], ids=" ".join)
def test_help_does_not_import_torch(words):
    command = [sys.executable, "-X", "importtime", "-m", "hazegen", *words]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "pydantic" in result.stderr and "torch" not in result.stderr


@pytest.mark.slow
def test_the_demo_makes_a_sound_file_and_a_preview(tmp_path, run):
    assert "synthetic" in run("demo", tmp_path, "--samples", 10, "--workers", 1)
    assert D.verify(tmp_path / "demo.h5") == []
    rows = read_panels(tmp_path / "preview.png").unflatten(0, (3, 6))
    drawn = [io.read_image(path).pixels for path in sorted(tmp_path.glob("scenes/*.png"))]
    assert find_panels(rows[:, 0], drawn) == [0, 1, 2]
    for clean, thin, moderate, dense, speckled, despeckled in rows:
        assert clean.mean() < thin.mean() < moderate.mean() < dense.mean()
        assert correlation(clean, thin) > 0.5 and correlation(speckled, despeckled) > 0.9
    assert "--overwrite" in run("demo", tmp_path, status=2)


@pytest.mark.slow
def test_inspect_counts_and_draws(haze_file, tmp_path, run):
    shutil.copy(haze_file, tmp_path)
    rows = [line.split() for line in run("inspect", tmp_path, "--report").splitlines()]
    assert ["train", "16", "16", "16", "48"] in rows and ["train", "8", "8", "8"] in rows
    assert_shows_pairs(tmp_path / "haze.report.png", D.HDF5Pairs(haze_file)[:], count=12)


def test_haze_reaches_its_level_in_a_folder_with_a_bad_file(scenes, tmp_path, run):
    shutil.copytree(scenes, tmp_path / "in/nested")
    (tmp_path / "in/bad.jpg").write_bytes(b"?")
    assert "Skipped" in run("haze", tmp_path / "in", tmp_path / "out", "--level", "moderate")
    rows = [line.split() for line in run("hde", tmp_path / "out").splitlines()]
    assert [row[1] for row in rows] == ["moderate"] * 10
    expected = metrics.hde(io.read_image(tmp_path / "out" / rows[0][2]).pixels)
    assert float(rows[0][0]) == pytest.approx(expected.item(), abs=6e-5)
    assert "--overwrite" in run("haze", tmp_path / "in", tmp_path / "out", status=2)


@pytest.mark.slow
def test_bands_prints_and_plots_the_choice(tmp_path, run):
    cube = torch.cat([torch.rand(2, 96, 96), clear_scene(0), clear_scene(1)])
    io.write_image(tmp_path / "cube.tif", cube)
    printed = run("bands", tmp_path / "cube.tif", "-k", 3, "--plot", tmp_path / "plot.png")
    assert f"--bands {','.join(str(b + 1) for b in analysis.select_bands(cube, 3))}\n" in printed
    with PIL.Image.open(tmp_path / "plot.png") as plot:
        assert "diagonal1" in printed and plot.width > 500
        colours = plot.convert("RGB").getcolors(10**6)
    counts = {colour: count for count, colour in colours}
    white, first_curve, second_curve = (255, 255, 255), (31, 119, 180), (255, 127, 14)
    assert counts[white] > 0.8 * sum(counts.values())
    assert counts[first_curve] > 200 and counts[second_curve] > 200  # More than the legend's.


@pytest.mark.parametrize(
    "line, message",
    [
        ("generate nowhere o.h5", "does not exist"),
        ("generate empty o.h5", "No images"),
        ("generate a.png empty", "is a folder"),
        ("generate a.png a.png --overwrite", "one of the sources"),
        ("generate a.png a.png/o.h5", "Cannot write"),
        ("generate a.png o.h5 --density -1", "density must be at least 0"),
        ("generate a.png o.h5 --recipe r.toml", "Cannot read the recipe"),
        ("generate a.png o.h5 --sensor sentinel", "Did you mean 'sentinel2'"),
        ("haze a.png o.png --level thick", "Unknown level"),
        ("haze a.png o.png --hde high", "Bad hde 'high'"),
        ("haze a.png o.xyz", "o.xyz"),
        ("haze . o.png", "give a folder"),
        ("speckle a.png o.png --looks 0", "looks must be above 0"),
        ("despeckle a.png o.png --wavelet sym44", "Unknown wavelet"),
        ("despeckle a.png o.png --domain power", "Unknown domain"),
        ("waterline nan.tif o", "all nodata"),
        ("waterline a.png o --point 3", "two numbers, as x,y"),
        ("hde nan.tif", "all nodata"),
        ("bands a.png -k 9", "from 1 to 3"),
        ("inspect empty", "no .h5"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(tmp_path, monkeypatch, run, line, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "empty").mkdir()
    io.write_image("a.png", clear_scene())
    io.write_image("nan.tif", torch.full((1, 9, 9), torch.nan))
    assert message in run(*line.split(), status=2)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.png", "empty", "nan.tif"]
