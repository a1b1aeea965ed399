import json
from pathlib import Path

import h5py
import pytest

from hazegen import datasets as D
from hazegen.errors import InputError

TEXT = '# Brume légère\nsamples = 12\ntile = 32\nlevels = ["thin", "dense"]\nmax-nodata = 0.5\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_recipe_reads_the_same_however_it_was_saved(tmp_path, encoding, newline):
    (tmp_path / "r.toml").write_text(TEXT, encoding, newline=newline)
    expected = D.Recipe(samples=12, tile=32, levels=["thin", "dense"], max_nodata=0.5)
    assert D.load_recipe(tmp_path / "r.toml") == expected


def test_flags_override_the_recipe(scenes, tmp_path, run):
    (tmp_path / "r.toml").write_text(TEXT + "periodic = false\nworkers = 1\n", "utf-8")
    run(
        "generate",
        scenes,
        tmp_path / "o.h5",
        "--recipe",
        tmp_path / "r.toml",
        "--periodic",
        "--seed",
        4,
    )
    with h5py.File(tmp_path / "o.h5") as file:
        stored = json.loads(file.attrs["recipe"])
    assert (stored["samples"], stored["periodic"], stored["seed"]) == (12, True, 4)
    assert stored.keys() == D.Recipe.model_fields.keys()


def test_paths_are_taken_from_the_recipes_folder(tmp_path):
    (tmp_path / "r.toml").write_text('cirrus = "bands/b9.tif"')
    assert Path(D.load_recipe(tmp_path / "r.toml").cirrus) == tmp_path / "bands/b9.tif"


def test_bands_take_names_numbers_and_runs():
    assert D.Recipe(bands="B8A, 2-4,1").bands == ("B8A", 2, 3, 4, 1)


@pytest.mark.parametrize(
    "text, message",
    [
        ("sampels = 3", r"r\.toml.*Did you mean 'samples'"),
        ("samples = 0", r"r\.toml.*Bad samples 0"),
        ("", "sets no option"),
        ("samples = true", "Bad samples True"),
        ("sensor = naip", "not valid TOML.*line 1"),
        ("[haze]\nfactor = 2", r"table \[haze\]"),
        ("factor = [1, 2, 3]", "low,high"),
        ("factor = nan", "finite"),
        ("airlight = 'bright'", "Bad airlight"),
        ("bands = [0, 1]", "counted from 1"),
        ("bands = 'auto:x'", "auto:K"),
        ("looks = 4", "--degradation speckle"),
        ("angstrom = 2", "no effect without"),
        ("splits = [1, 1]", "three shares"),
        ("degradation = 'speckle'\nlooks = 2\nvariance = 0.1", "different speckle models"),
        ("max_nodata = 0\nmax-nodata = 1", "twice"),
    ],
)
def test_a_bad_recipe_names_its_fault(tmp_path, text, message):
    (tmp_path / "r.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        D.load_recipe(tmp_path / "r.toml")
