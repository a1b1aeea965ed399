"""Public datasets as they are downloaded: their degraded halves, and the names of their masks."""

from pathlib import Path

import pytest
import torch

from hazegen import datasets as D
from hazegen import io, scenes
from hazegen.errors import HazegenWarning, InputError
from hazegen.io.sources.degraded_half import without_degraded_half
from hazegen.io.sources.find import find_scenes
from hazegen.recipes.pairing import pair_by_name
from support import clear_scene

SEN12 = "ROIs1158_spring_{0}/{0}_1/ROIs1158_spring_{0}_1_p{{n}}.tif"
# The clean file of scene number n, and then its degraded ones.
BENCHMARKS = {
    "RICE": ["RICE1/label/{n}.png", "RICE1/cloud/{n}.png"],
    "cloudless": ["cloud_free/{n}.png", "cloud/{n}.png"],
    "NH-HAZE": ["{n}_GT.png", "{n}_hazy.png"],
    "NH-HAZE's parent": ["NH-HAZE/{n}_GT.png", "NH-HAZE/{n}_hazy.png"],
    "SEN12MS-CR": [SEN12.format("s2"), SEN12.format("s2_cloudy")],
    "SateHaze1k": ["target/{n}-targets.png", "input/{n}-inputs.png"],
    "RESIDE": ["clear/{n}.png", "hazy/{n}_0.8_0.2.jpg", "hazy/{n}_1_0.04.jpg"],
    "export": ["val/GT/{n}.tif", "val/speckled/{n}.tif", "val/speckled2/{n}.tif"],
}
# The source, the masks, and the image and the mask of scene number n.
SEN1FLOODS = "S1Hand/Spain_{n}_S1Hand.tif", "LabelHand/Spain_{n}_LabelHand.tif"
POTSDAM = "2_Ortho_RGB/top_potsdam_2_{n}_RGB.tif", "5_Labels_all/top_potsdam_2_{n}_label.tif"
LOVEDA = "Area{n}/images_png/7.png", "Area{n}/masks_png/7.png"
LABELLED = {
    "Sen1Floods11": ("S1Hand", "LabelHand", *SEN1FLOODS),
    "Sen1Floods11's root": (".", ".", *SEN1FLOODS),
    "Sen1Floods11 in one folder": (".", ".", "Spain_{n}_S1Hand.tif", "Spain_{n}_LabelHand.tif"),
    "Potsdam": ("2_Ortho_RGB", "5_Labels_all", *POTSDAM),
    "Potsdam's root": (".", ".", *POTSDAM),
    "Potsdam, eroded": ("a", "b", "a/top_{n}_RGB.tif", "b/top_{n}_label_noBoundary.tif"),
    "LoveDA": ("*/images_png/*.png", "*/masks_png/*.png", *LOVEDA),
    "LoveDA's root": (".", ".", *LOVEDA),
    "splits below": (".", ".", "images/train/{n}.png", "labels/train/{n}.png"),
    "RICE2": ("label", ".", "label/{n}.png", "mask/{n}.png"),
}


def test_the_hazy_dates_of_an_exported_series_are_left_out():
    clear = ["val/GT/0.tif", "val/clean_dates/0/00.tif", "val/clean_dates/0/01.tif"]
    with pytest.warns(HazegenWarning, match="degraded half"):
        assert clean_names([*clear, "val/hazy/0/00.tif", "val/hazy/0/01.tif"]) == clear


def clean_names(names):
    root = Path("hazy")  # What the root is called says nothing.
    kept = without_degraded_half(io.ImageFiles(root, [root / name for name in names]))
    return [file.relative_to(root).as_posix() for file in kept]


def masks_of(root, names, source, masks):
    for name in names:
        io.write_image(root / name, torch.zeros(1, 4, 4))
    pairs = pair_by_name(find_scenes(root / source)[0], str(root / masks), "mask")
    return {
        image.relative_to(root).as_posix(): mask.relative_to(root).as_posix()
        for image, mask in pairs.items()
    }


@pytest.fixture(scope="module")
def rice(tmp_path_factory):
    root = tmp_path_factory.mktemp("rice")
    for n in range(6):
        io.write_image(root / f"label/{n}.png", clear_scene(n, 64))
        io.write_image(root / f"cloud/{n}.png", 0.4 * clear_scene(n, 64) + 0.5)
    return root


@pytest.mark.parametrize("layout", BENCHMARKS)
def test_the_degraded_half_is_left_out_even_where_a_clean_image_is_missing(layout):
    clean, *degraded = BENCHMARKS[layout]
    wanted = [clean.format(n=n) for n in (1, 10, 11, 12)]
    others = [name.format(n=n) for name in degraded for n in (1, 10, 11, 13)]
    with pytest.warns(HazegenWarning, match=f"degraded half.*{len(others)} of"):
        assert clean_names(others + wanted) == wanted


@pytest.mark.parametrize(
    "names",
    [
        ["1_hazy.png", "2_hazy.png"],
        ["clear_lake.png", "cloud_forest.png", "town.png"],
        ["cloud/cloud_001.jpg", "beach/beach_001.jpg"],
        ["input/1.png", "output/1.png"],
        ["1.tif", "1_despeckled.tif"],
        ["1.tif", "1_gt.png"],
        ["cloud_free/1.png", "clear/1_GT.png"],
    ],
)
def test_a_word_alone_leaves_nothing_out(names):
    assert clean_names(names) == names


def test_one_twin_does_not_take_its_folder_with_it():
    names = ["gt/1.png", "input/2.png", "input/3.png"]
    with pytest.warns(HazegenWarning, match=r"input.1\.png"):
        assert clean_names(["input/1.png", *names]) == names


@pytest.mark.slow
def test_generate_and_tiles_take_only_the_clean_half(rice, tmp_path):
    recipe = D.load_recipe("natural", samples=12, tile=32)
    summary = D.generate(rice, tmp_path / "a.h5", recipe, workers=1)
    assert any(f"{rice / 'cloud'}. " in note for note in summary.notes)
    assert {Path(name).parent.name for name in D.HDF5Pairs(summary.path)[:]["source"]} == {"label"}
    with pytest.warns(HazegenWarning, match="degraded half"):
        tiles = D.ImageTiles(rice, tile=64)
    assert [info.path.parent.name for info in tiles.infos] == ["label"] * 6


def test_whole_scenes_and_a_folder_on_its_own_keep_every_file(rice, tmp_path):
    assert len(D.ImageTiles(rice / "cloud", tile=64, max_cloud=1)) == 6
    scenes.haze(rice, tmp_path)
    assert len(list(tmp_path.glob("*/*.png"))) == 12


@pytest.mark.slow
def test_only_the_clean_side_of_a_fit_loses_its_degraded_half(rice, tmp_path):
    with pytest.warns(HazegenWarning, match="degraded half") as caught:
        D.fit(rice, rice, tmp_path / "r.toml", tile=32, steps=1)
    assert len(caught) == 1
    assert "24 clean and 48 real tiles" in (tmp_path / "r.toml").read_text()


@pytest.mark.parametrize("layout", LABELLED)
def test_each_image_finds_its_own_mask(layout, tmp_path):
    source, masks, image, mask = LABELLED[layout]
    wanted = {image.format(n=n): mask.format(n=n) for n in (1, 10, 11)}
    assert masks_of(tmp_path, [*wanted, *wanted.values()], source, masks) == wanted


def test_a_mask_with_the_whole_name_comes_first_and_may_be_shared(tmp_path):
    wanted = {"a/1_RGB.png": "b/1_RGB_mask.png", "a/1_RGB.tif": "b/1_RGB_mask.png"}
    assert masks_of(tmp_path, [*wanted, "b/1_RGB_mask.png", "b/1_label.png"], "a", "b") == wanted


def test_a_source_is_not_its_own_mask_through_a_link(tmp_path):
    (tmp_path / "b").symlink_to(tmp_path / "a", target_is_directory=True)
    pairs = masks_of(tmp_path, ["a/1.png", "a/1_mask.png"], "a", "b")
    assert pairs == {"a/1.png": "b/1_mask.png"}


@pytest.mark.parametrize(
    ("names", "masks", "error"),
    [
        (["a/tile_1_2.png", "b/tile_1_label.png"], "b", "no mask"),
        (["a/town_north.png", "b/town_south.png"], "b", "no mask"),
        (["a/Rural/images/1.png", "b/Urban/masks/1.png"], "b", "no mask"),
        (["a/town.png", "a/town_north.png"], "a", "no mask for .*town_north"),
        (["a/town.png", "a/town_north.png", "b/town_mask.png"], "b", "mask of both"),
        (["a/1_RGB.png", "b/1_label.png", "b/1_mask.png"], "b", "both named as the mask"),
        (["a/label/1.png", "a/mask/1.png"], "a", "do not tell"),
    ],
)
def test_the_mask_of_another_scene_is_never_taken(names, masks, error, tmp_path):
    with pytest.raises(InputError, match=error):
        masks_of(tmp_path, names, "a", masks)
