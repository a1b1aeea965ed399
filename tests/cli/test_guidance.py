"""What leads a newcomer to a recipe that works, and what the commands say of their results."""

import numpy as np
import pytest
from matplotlib.figure import Figure

from hazegen import datasets as D
from hazegen.recipes.toml import shipped_recipes
from support import clear_scene, write_geotiff

SOURCES = {
    "natural-sentinel2": (13, ["--sensor", "sentinel2"]),
    "natural-landsat": (7, ["--sensor", "landsat-l2"]),
    "natural --skies": (4, ["--sensor", "landsat-l2"]),
}


def advised(printed):
    lines = [line for line in printed.splitlines() if "Without --recipe" in line]
    return [line.rpartition("use --recipe ")[2].removesuffix(".") for line in lines]


@pytest.mark.slow
def test_the_default_haze_names_the_recipe_for_pictures(scenes, tmp_path, run):
    small = ("--samples", 3, "--tile", 32, "--workers", 1, "--overwrite")
    assert advised(run("generate", scenes, tmp_path / "a.h5", *small)) == ["natural"]
    assert advised(run("haze", scenes, tmp_path / "hazy")) == ["natural"]
    for chosen in (["--recipe", "paper-haze"], ["--haze-model", "fft"]):
        assert not advised(run("generate", scenes, tmp_path / "a.h5", *small, *chosen))


@pytest.mark.parametrize("expected", SOURCES)
def test_the_advised_recipe_suits_reflectance_and_works(expected, tmp_path, run):
    bands, flags = SOURCES[expected]
    reflectance = 0.03 + 0.1 * clear_scene(0, 32)[1].numpy()
    counts = reflectance * 1e4 if "sentinel2" in flags else (reflectance + 0.2) / 2.75e-5
    write_geotiff(tmp_path / "a.tif", np.stack([counts] * bands).astype("uint16"))
    (recipe,) = advised(run("haze", tmp_path / "a.tif", tmp_path / "b.tif", *flags))
    assert recipe.startswith(expected)
    run("haze", tmp_path / "a.tif", tmp_path / "c.tif", *flags, "--recipe", *recipe.split())


def test_the_help_opens_with_an_example_and_the_recipes(run):
    opening = run("generate", "--help").partition("--help")[0]
    assert "hazegen generate scenes/ pairs.h5 --recipe natural" in opening
    assert [name for name in shipped_recipes() if name not in opening] == []


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("sentinel", "natural-sentinel2"),
        ("Sentinel-2", "natural-sentinel2"),
        ("natural-sentinel", "natural-sentinel2"),
        ("landsat", "natural-landsat"),
        ("naturel", "natural"),
    ],
)
def test_a_mistyped_recipe_leads_to_the_natural_one(typed, meant, run):
    printed = run("generate", "scenes", "a.h5", "--recipe", typed, status=2)
    assert f"Did you mean {meant!r}?" in printed


@pytest.mark.parametrize("command", ["haze", "generate"])
def test_the_bare_name_of_a_sensor_works_and_points_to_its_natural_recipe(command, tmp_path, run):
    counts = 300 + 1000 * clear_scene(0, 32)[1].numpy()
    write_geotiff(tmp_path / "a.tif", np.stack([counts] * 13).astype("uint16"))
    output = tmp_path / "b.tif"
    flags = ["--overwrite"]
    if command == "generate":
        output = tmp_path / "b.h5"
        flags += ["--samples", 3, "--tile", 32, "--splits", "1,0,0", "--workers", 1]
    for recipe, is_advised in (("sentinel2", True), ("natural-sentinel2", False)):
        printed = run(command, tmp_path / "a.tif", output, "--recipe", recipe, *flags)
        assert ("use --recipe natural-sentinel2" in printed) == is_advised


@pytest.mark.slow
@pytest.mark.parametrize(
    ("strata", "score"), [("change", "change"), ("transmission", "mean t"), ("hde", "HDE")]
)
def test_a_report_captions_a_level_with_the_score_that_set_it(
    strata, score, scenes, tmp_path, monkeypatch
):
    recipe = D.load_recipe("natural", samples=16, tile=32, splits="1,0,0", strata=strata)
    dataset = D.generate(scenes, tmp_path / "a.h5", recipe).path
    titles = []

    def read_titles(figure: Figure, *_, **__):
        titles.extend(axes.get_title() for axes in figure.subfigs[0].axes)

    monkeypatch.setattr("hazegen.store.report.save_figure", read_titles)
    monkeypatch.setattr("hazegen.store.report.disorder_notes", lambda file: [])
    D.draw_report(dataset)
    hazy = [title for title in titles if title and not title.startswith("clean")]
    assert hazy and all(f", {score} 0." in title or f", {score} 1." in title for title in hazy)
    assert ("HDE" in " ".join(titles)) == (strata == "hde")
