import re
import runpy
import sys
from pathlib import Path

import pytest

from hazegen import io
from panels import assert_panels_show, read_panels
from support import assert_same_arrays, landscape

ROOT = Path(__file__).parents[2]


@pytest.fixture
def script(monkeypatch, capsys):
    def run(path, *arguments):
        monkeypatch.setattr(sys, "argv", [str(part) for part in (path, *arguments)])
        monkeypatch.syspath_prepend(path.parent)
        try:
            runpy.run_path(str(path), run_name="__main__")
        except SystemExit as stop:
            assert not stop.code
        return capsys.readouterr().out

    return run


@pytest.mark.slow
def test_the_generation_script_is_the_command(script, scenes, haze_file, tmp_path):
    options = ["--samples", 60, "--tile", 48, "--workers", 1]
    script(ROOT / "scripts/generate_dataset.py", scenes, tmp_path / "out.h5", *options)
    assert_same_arrays(tmp_path / "out.h5", haze_file)


def gain(printed):
    before, after = map(float, re.findall(r"([\d.]+) dB", printed))
    return after - before


@pytest.mark.slow
def test_training_from_a_file_dehazes(script, haze_file):
    assert gain(script(ROOT / "scripts/train.py", haze_file, "--steps", 60)) > 1


@pytest.mark.slow
def test_training_on_the_fly_despeckles(script, tmp_path):
    io.write_image(tmp_path / "sar.tif", landscape(0, 200).reflectivity)
    options = ["--degradation", "speckle", "--tile", 32, "--steps", 120]
    assert gain(script(ROOT / "scripts/train.py", tmp_path, *options)) > 1


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted(ROOT.glob("transforms/[!_]*.py")), ids=lambda p: p.stem)
def test_the_gallery_draws_the_manuals_pictures(script, tmp_path, path):
    script(path, tmp_path)
    drawn = list(tmp_path.iterdir())
    assert drawn and all((ROOT / "docs/images" / picture.name).exists() for picture in drawn)
    for picture in drawn:  # If a transform has changed on purpose, run its script again.
        assert_panels_show(read_panels(picture), read_panels(ROOT / "docs/images" / picture.name))
