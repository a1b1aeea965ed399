"""Sources that differ from those on record, during a run and when a dataset is made again."""

import os
import shutil

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import products
from hazegen import datasets as D
from hazegen import io
from hazegen.errors import HazegenWarning, InputError
from hazegen.generation.rows import RowMaker
from hazegen.generation.source_record import source_changes
from hazegen.store.format import StoredSource
from support import assert_same_arrays, clear_scene, write_geotiff

RECIPE = D.Recipe(samples=6, tile=24, splits="1,1,1", density=(0.5, 1))


@pytest.fixture(scope="module")
def published(scenes, tmp_path_factory):
    return D.generate(scenes, tmp_path_factory.mktemp("published") / "published.h5", RECIPE).path


@pytest.fixture
def copied(scenes, tmp_path):
    return shutil.copytree(scenes, tmp_path / "copied", copy_function=shutil.copyfile)


def again(source, published, folder, **overrides):
    recipe = D.load_recipe(published, **overrides)
    return D.generate(source, folder / "again.h5", recipe, overwrite=True)


def test_a_copy_of_the_sources_is_no_change(copied, published, tmp_path):
    (copied / "notes.txt").write_text("Downloaded again.")
    io.write_image(copied / "scene3.bmp", clear_scene(3))
    (copied / "scene3.png").unlink()
    summary = again(tmp_path, published, tmp_path)  # Every name gains a folder.
    assert [note for note in summary.notes if "published.h5" in note] == []
    assert torch.equal(D.HDF5Pairs(summary.path)[:]["clean"], D.HDF5Pairs(published)[:]["clean"])


def test_each_difference_is_named_and_kept_in_the_file(copied, published, tmp_path):
    io.write_image(copied / "scene3.png", clear_scene(3).flip(1), overwrite=True)
    io.write_image(copied / "more.png", clear_scene(1).flip(2))
    (copied / "scene4.png").unlink()
    told = r"published\.h5: more\.png is new, scene3\.png changed, scene4\.png is gone\."
    with pytest.warns(HazegenWarning, match=told) as caught:
        path = again(copied, published, tmp_path, samples=3).path
    assert str(caught[0].message) in D.summarize(path).notes


def test_other_reading_options_are_no_change_of_the_sources(copied, published, tmp_path):
    again(copied, published, tmp_path, bands="3,2,1")
    (copied / "scene4.png").unlink()
    with pytest.warns(HazegenWarning, match=r": scene4\.png is gone\."):
        again(copied, published, tmp_path, bands="3,2,1")


def test_a_stored_recipe_serves_for_other_imagery(published, tmp_path):
    io.write_image(tmp_path / "mine.png", clear_scene(1).flip(2))
    notes = again(tmp_path / "mine.png", published, tmp_path).notes
    assert any("None of the sources of published.h5" in note for note in notes)


def test_a_recipe_is_the_same_wherever_it_was_read(published):
    recipe = D.load_recipe(published)
    assert {recipe} == {D.Recipe(**recipe.model_dump())}


@given(st.permutations("abcd"), st.booleans())
def test_only_the_order_of_the_same_scenes_counts(order, keeps_names):
    def sources(names, digests):
        return [
            StoredSource(name=name, digest=digest, scale=(1,), offset=(0,))
            for name, digest in zip(names, digests, strict=True)
        ]

    changes = source_changes(
        sources("abcd", "abcd"), sources("abcd" if keeps_names else "wxyz", order)
    )
    assert bool(changes) == (order != list("abcd"))


def landsat_product(folder):
    root, _ = products.landsat(folder)
    return root, RECIPE


def masked_scene(folder):
    for name in ("scenes", "masks"):
        (folder / name).mkdir()
    write_geotiff(folder / "scenes/a.tif", (clear_scene() * 255).byte().numpy())
    write_geotiff(folder / "masks/a.tif", np.zeros((1, 96, 96), "uint8"))
    return folder / "scenes", D.load_recipe(RECIPE, masks=str(folder / "masks"))


def another_band(root):
    band = (products.ground(96, 1, seed=5)[0] / 3e-5).astype("uint16") + 4000
    products.save(root / f"{products.LANDSAT}_SR_B3.TIF", band, 30, nodata=0)


def another_quality_layer(root):
    quality = np.full((96, 96), 21824, "uint16")
    quality[:4, :4] = 22280
    products.save(root / f"{products.LANDSAT}_QA_PIXEL.TIF", quality, 30)


def other_metadata(root):
    groups = {"LEVEL2_SURFACE_REFLECTANCE_PARAMETERS": products.factors(2.75e-5, -0.1)}
    (root / f"{products.LANDSAT}_MTL.txt").write_text(products.mtl(groups, "txt"))


def another_mask(root):
    write_geotiff(root.parent / "masks/a.tif", np.ones((1, 96, 96), "uint8"))


CHANGES = [
    (landsat_product, another_band, "changed"),
    (landsat_product, another_quality_layer, "changed its position, mask, guide or cloud layer"),
    (landsat_product, other_metadata, "changed its scale or offset"),
    (masked_scene, another_mask, "changed its position, mask, guide or cloud layer"),
]


@pytest.mark.slow
@pytest.mark.parametrize("make, change, told", CHANGES)
def test_any_file_of_a_scene_counts(make, change, told, tmp_path):
    source, recipe = make(tmp_path)
    published = D.generate(source, tmp_path / "published.h5", recipe).path
    with pytest.raises(InputError, match=f"{told} during the run"):
        D.generate(source, tmp_path / "stopped.h5", recipe, announce=lambda need: change(source))
    with pytest.warns(HazegenWarning, match=rf"{told}\. This is therefore another dataset"):
        again(source, published, tmp_path)


def test_a_change_after_a_scene_was_opened_spoils_no_shard(tmp_path, monkeypatch):
    source, recipe = landsat_product(tmp_path)
    make = RowMaker.make

    def change_and_make(maker, row):
        if row == 1:
            another_band(source)
        return make(maker, row)

    monkeypatch.setattr(RowMaker, "make", change_and_make)
    with pytest.raises(InputError, match="changed during the run"):
        D.generate(source, tmp_path / "a.h5", recipe)
    assert list(tmp_path.glob("a.h5*")) == []


def test_files_that_are_only_touched_do_not_stop_a_run(copied, published, tmp_path):
    def touch_all(need):
        for path in copied.iterdir():
            os.utime(path, (0, 0))

    path = D.generate(copied, tmp_path / "a.h5", RECIPE, announce=touch_all).path
    assert_same_arrays(path, published)
