"""What a file and its export tell a reader who has no hazegen."""

import json
import re
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import hazegen
from hazegen import datasets as D
from hazegen.errors import InputError
from support import arrays, assert_same_arrays, clear_scene, sentinel2_counts, write_geotiff

# Hugging Face leaves each table open.
pytestmark = pytest.mark.filterwarnings("ignore:unclosed file.*metadata.csv:ResourceWarning")

RELEASED = Path(__file__).parents[1] / "data"


@pytest.fixture(scope="module")
def cloud_file(scenes, tmp_path_factory):
    recipe = D.load_recipe("natural", samples=12, tile=24, splits="2,1,1", cloud_mask=True)
    return D.generate(scenes, tmp_path_factory.mktemp("cloud") / "cloud.h5", recipe).path


@pytest.fixture(scope="module")
def sentinel2_file(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sentinel2")
    write_geotiff(folder / "scene.tif", sentinel2_counts(size=64))
    recipe = D.Recipe(
        sensor="sentinel2", reflectance="top", samples=4, tile=16, splits="1,0,0", density=(0.5, 1)
    )
    return D.generate(folder / "scene.tif", folder / "pairs.h5", recipe).path


@pytest.fixture
def hugging_face(monkeypatch, tmp_path):
    """The real library, offline. Without it, `datasets` is this repository's folder of recipes."""
    pytest.importorskip("datasets.load", reason="needs Hugging Face's datasets")
    import datasets

    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    monkeypatch.setattr(datasets.config, "HF_HUB_OFFLINE", True)
    monkeypatch.setattr(datasets.config, "HF_DATASETS_CACHE", tmp_path / "cache")
    return datasets


def exported_card(path, folder, **options):
    D.export(path, folder, **options)
    return (folder / "README.md").read_text("utf-8")


def code_in(card, language):
    return re.search(f"```{language}\n(.*?)```", card, re.DOTALL)[1]


def test_plain_h5py_finds_the_classes_units_and_bands(cloud_file, sentinel2_file):
    with h5py.File(cloud_file) as file:
        classes = json.loads(file["test/cloud_mask"].attrs["classes"])
        assert classes == ["clear", "thin", "thick", "shadow"]
        assert file["val/level"].attrs["classes"] == file.attrs["level_names"]
        assert "brightness" in file["train/clean"].attrs["units"]
        assert file.attrs["format_version"] == 1
    with h5py.File(sentinel2_file) as file:
        assert file["train/degraded"].attrs["units"] == "top-of-atmosphere reflectance"
        assert json.loads(file["train/degraded"].attrs["band_names"])[8] == "B8A"


@pytest.mark.slow
def test_the_card_has_a_legend_and_a_recipe_that_makes_the_file_again(cloud_file, scenes, tmp_path):
    card = exported_card(cloud_file, tmp_path / "out")
    assert "0 clear, 1 thin, 2 thick, 3 shadow" in card and "CloudSEN12" in card
    assert f"hazegen {hazegen.__version__}" in card and "Divide a stored value by 255" in card
    (tmp_path / "recipe.toml").write_text(code_in(card, "toml"))
    again = D.generate(scenes, tmp_path / "again.h5", D.load_recipe(tmp_path / "recipe.toml"))
    assert_same_arrays(again.path, cloud_file)


def test_the_card_describes_the_bands_and_scale_that_were_exported(sentinel2_file, tmp_path):
    card = exported_card(sentinel2_file, tmp_path, bits=8, bands=["B08", "B04", "B03"], peak=2)
    assert re.findall(r"\| (\d+) \| (B\w+) \|", card) == [("1", "B08"), ("2", "B04"), ("3", "B03")]
    assert float(re.search(r"stored value by (\S+)", card)[1]) == pytest.approx(2 / 255)
    assert "10 m wide" in card and "A method to create haze synthetic image" in card


@pytest.mark.parametrize(
    "name, said, unsaid",
    [
        ("natural-0.2.0.h5", ["hazegen 0.2.0", "optical-depth"], "Goodman"),
        ("real-sar-0.3.0.h5", ["Goodman", "values are SAR"], "Kang"),
        ("look-pairs-0.3.0.h5", ["Noise2Noise", "`SPLIT/look2`"], "Goodman"),
    ],
)
def test_a_released_file_gets_the_card_of_its_own_method(name, said, unsaid, tmp_path):
    card = exported_card(RELEASED / name, tmp_path)
    assert [words for words in said if words not in card] == []
    assert unsaid not in card


def test_the_card_does_not_publish_the_authors_folders(scenes, tmp_path):
    cirrus = write_geotiff(tmp_path / "cirrus.tif", clear_scene()[:1].numpy())
    recipe = D.Recipe(samples=3, tile=24, cirrus=str(cirrus), density=(0.5, 1))
    card = exported_card(D.generate(scenes, tmp_path / "a.h5", recipe).path, tmp_path / "out")
    assert 'cirrus = "cirrus.tif"' in card and tmp_path.name not in card


@pytest.mark.slow
def test_a_card_is_replaced_until_its_user_edits_it(cloud_file, sentinel2_file, tmp_path):
    exported_card(sentinel2_file, tmp_path)
    edited = exported_card(cloud_file, tmp_path, overwrite=True).replace("# cloud", "# Mine")
    assert "# Mine" in edited and "B8A" not in edited
    (tmp_path / "README.md").write_text(edited, "utf-8")
    assert "README.hazegen.md" in D.export(sentinel2_file, tmp_path, overwrite=True)[-1]
    assert (tmp_path / "README.md").read_text("utf-8") == edited
    assert "B8A" in (tmp_path / "README.hazegen.md").read_text("utf-8")
    assert not (tmp_path / "val").exists()

    (tmp_path / "README.md").unlink()
    assert D.export(cloud_file, tmp_path, overwrite=True) == []
    assert [path.name for path in tmp_path.glob("*.md")] == ["README.md"]


@pytest.mark.slow
def test_a_users_own_table_in_a_split_is_not_replaced(cloud_file, tmp_path):
    D.export(cloud_file, tmp_path)
    (tmp_path / "train/metadata.csv").write_text("clean_file_name,degraded_file_name\n")
    with pytest.raises(InputError, match=r"metadata\.csv is no part of the earlier export"):
        D.export(cloud_file, tmp_path, overwrite=True)


@pytest.mark.slow
def test_an_export_removes_what_a_killed_one_left_but_not_a_running_ones_work(cloud_file, tmp_path):
    out, killed = tmp_path / "out", tmp_path / "killed"

    def halfway(stage, done, total):
        if done == total // 2:
            shutil.copytree(out, killed, ignore=shutil.ignore_patterns("*.lock"))
            with pytest.raises(InputError, match="Another run is writing"):
                D.export(cloud_file, out, overwrite=True)

    D.export(cloud_file, out, progress=halfway)
    assert list(killed.glob(".hazegen-*/train/GT/*.png"))
    D.export(cloud_file, killed)
    for folder in (out, killed):
        assert len(list(folder.glob("*/GT/*.png"))) == 12
        assert list(folder.rglob(".*")) == []


@pytest.mark.slow
@pytest.mark.parametrize("by_card", [True, False])
def test_hugging_face_reads_the_pairs_of_each_split(hugging_face, cloud_file, tmp_path, by_card):
    D.export(cloud_file, out := tmp_path / "out")
    if by_card:
        loaded = hugging_face.load_dataset(str(out))
    else:
        loaded = hugging_face.load_dataset("imagefolder", data_dir=str(out))
    stored = arrays(cloud_file)
    assert loaded.num_rows == {"train": 6, "validation": 3, "test": 3}
    for split, rows in zip(("train", "val", "test"), loaded.values(), strict=True):
        assert list(rows["seed"]) == stored[f"{split}/seed"].tolist()
        for index, row in enumerate(rows):
            for name in ("clean", "degraded"):
                expected = stored[f"{split}/{name}"][index].transpose(1, 2, 0)
                np.testing.assert_array_equal(row[name], expected)
            np.testing.assert_array_equal(row["cloud_mask"], stored[f"{split}/cloud_mask"][index])


@pytest.mark.slow
def test_hugging_face_reads_mixed_sources_with_nodata_and_no_val(hugging_face, scenes, tmp_path):
    (tmp_path / "scenes").mkdir()
    shutil.copy(scenes / "scene1.png", tmp_path / "scenes/숲, 1.png")
    shutil.copy(scenes / "scene2.png", tmp_path / "scenes/2.png")
    counts = (clear_scene() * 254 + 1).byte().numpy()
    counts[:, ::20] = 0
    write_geotiff(tmp_path / "scenes/placed.tif", counts, nodata=0)
    recipe = D.Recipe(samples=6, tile=24, splits="1,0,1", density=(0.5, 1))
    D.export(D.generate(tmp_path / "scenes", tmp_path / "a.h5", recipe).path, tmp_path / "out")
    loaded = hugging_face.load_dataset(str(tmp_path / "out"))
    assert loaded.num_rows == {"train": 3, "test": 3}
    assert [*loaded["train"]["source"], *loaded["test"]["source"]].count("숲, 1.png") > 0
    assert loaded["test"][0]["valid"].size == (24, 24)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
@pytest.mark.parametrize("bits", [None, 16])
def test_the_cards_code_loads_deep_images_whole(hugging_face, sentinel2_file, tmp_path, bits):
    card = exported_card(sentinel2_file, tmp_path / "out", bits=bits)
    names = {}
    exec(
        code_in(card, "python").replace("path/to/this/folder", f"{tmp_path.as_posix()}/out"), names
    )
    stored = arrays(sentinel2_file)["train/degraded"][0]
    if bits:
        scale = json.loads((tmp_path / "out/scale.json").read_text())["scale"]
        np.testing.assert_allclose(names["image"] * scale, stored[[3, 2, 1]], atol=scale)
    else:
        np.testing.assert_array_equal(names["image"], stored)
