"""Samples of several dates, and guides: on the fly and stored."""

import csv

import h5py
import numpy as np
import pytest
import rasterio
import torch
from matplotlib import pyplot
from series import DAYS, counts, date_of, name_of, recipe, write_date, write_places
from torch.utils.data import default_collate
from torchvision.transforms import v2

from hazegen import datasets as D
from hazegen import io
from hazegen import transforms as T
from hazegen.errors import HazegenWarning, InputError
from support import Labelled, arrays, assert_same_arrays, clear_scene, write_geotiff


@pytest.fixture(scope="module")
def places(tmp_path_factory):
    return write_places(tmp_path_factory.mktemp("places"), places=3)


@pytest.fixture(scope="module")
def guides(tmp_path_factory):
    """For each place, two bands in dB with a hole."""
    folder = tmp_path_factory.mktemp("guides")
    for place in range(3):
        write_date(folder / f"place{place}.tif", decibels(place), place)
    return folder


def decibels(place):
    values = 10 * np.log10(counts(place, 0)[:2] / np.float32(1e5))
    values[:, 20:24, 20:24] = np.nan
    return values


@pytest.fixture(scope="module")
def stored(places, guides, tmp_path_factory):
    path = tmp_path_factory.mktemp("stored") / "series.h5"
    D.generate(places, path, recipe(guide=str(guides), cloud_mask=True, splits=(2, 1, 1)))
    return path


@pytest.fixture(params=["on the fly", "stored"])
def pairs_of(request, places, guides):
    if request.param == "stored":
        return lambda **options: D.HDF5Pairs(request.getfixturevalue("stored"), **options)
    made = recipe(guide=str(guides), cloud_mask=True)
    return lambda **options: D.PairedDataset(places, made, fixed=True, **options)


@pytest.mark.slow
def test_a_sample_has_the_nearest_other_dates_under_skies_of_their_own(pairs_of):
    pairs = pairs_of()
    for sample in map(pairs.__getitem__, range(6)):
        where = int(sample["source"][5]), int(sample["top"]), int(sample["left"])
        target = date_of(sample["clean"], *where)
        nearest = sorted(range(6), key=lambda date: abs(DAYS[date] - DAYS[target]))[1:3]

        assert sample["source"].endswith(f"{name_of(target)}.tif")
        assert [date_of(date, *where) for date in sample["clean_dates"]] == sorted(nearest)
        assert sample["days"].tolist() == [DAYS[date] - DAYS[target] for date in sorted(nearest)]
        assert sample["degraded"].shape == (2, 4, 32, 32)
        is_cloud = (sample["cloud_mask"] == 1) | (sample["cloud_mask"] == 2)
        torch.testing.assert_close(sample["cloud_cover"], is_cloud.float().mean((1, 2)))
        assert sample["level"] == sample["date_levels"].min()
    skies = default_collate([pairs[index] for index in range(6)])["transmission"]
    assert (skies[:, 0] != skies[:, 1]).flatten(1).any(1).sum() >= 4


def test_a_guide_is_cut_in_its_own_units_with_a_mask_of_its_nodata(pairs_of):
    sample = pairs_of()[3]
    top, left = int(sample["top"]), int(sample["left"])
    expected = decibels(int(sample["source"][5]))[:, top : top + 32, left : left + 32]

    np.testing.assert_array_equal(sample["guide"], np.nan_to_num(expected))
    np.testing.assert_array_equal(sample["guide_valid"], ~np.isnan(expected[:1]))
    assert sample["valid"].all()


@pytest.mark.slow
def test_a_geometry_moves_every_date_and_the_guide_alike(pairs_of):
    plain = pairs_of()[2]
    flipped = pairs_of(geometry=v2.RandomHorizontalFlip(1))[2]
    for name in ("clean", "clean_dates", "guide", "guide_valid"):
        assert torch.equal(flipped[name], plain[name].flip(-1)), name


@pytest.mark.slow
def test_lean_samples_and_plots(pairs_of):
    assert pairs_of(fields=["days"])[0].keys() == {"clean", "degraded", "valid", "days"}
    pairs = pairs_of()
    figure = pairs.plot(pairs[0])
    titles = [axes.get_title() for axes in figure.axes]
    pyplot.close(figure)
    assert all(f"degraded, day {day:+d}" in titles for day in pairs[0]["days"].tolist())


@pytest.mark.slow
def test_a_stored_series_is_sound_and_keeps_each_place_in_one_split(stored, tmp_path):
    assert D.verify(stored) == []
    assert D.draw_report(stored, tmp_path / "report.png").exists()
    with h5py.File(stored) as file:
        assert file.attrs["format_version"] == 2
        held = [{name[:6] for name in file[split]["source"].asstr()} for split in file]
    assert sorted(map(len, held)) == [1, 1, 1] and len(set.union(*held)) == 3


def test_a_file_without_a_series_keeps_the_first_version(places, guides, tmp_path):
    options = recipe(dates=None, samples=2, splits=(1, 0, 0), guide=str(guides / "place0.tif"))
    D.generate(places / "place0" / f"{name_of(0)}.tif", tmp_path / "a.h5", options)
    with h5py.File(tmp_path / "a.h5") as file:
        assert file.attrs["format_version"] == 1 and file["train/guide"].shape == (2, 2, 32, 32)


@pytest.mark.slow
@pytest.mark.parametrize("places_on_disk", [1, 3])
def test_a_place_without_a_map_lies_in_one_split_or_is_cut_into_blocks(places_on_disk, tmp_path):
    (tmp_path / "in").mkdir()
    for place in range(places_on_disk):
        np.save(tmp_path / f"in/{place}.npy", [counts(place, date, 64) for date in range(4)])
    D.generate(tmp_path / "in", tmp_path / "a.h5", recipe(samples=15, splits=(1, 1, 1)))

    columns = arrays(tmp_path / "a.h5")
    owners = {}
    for split in ("train", "val", "test"):
        rows = zip(*(columns[f"{split}/{name}"] for name in ("source", "top", "left")), strict=True)
        for source, top, left in rows:
            ground = source.partition(b"#")[0] if places_on_disk > 1 else (top, left)
            assert owners.setdefault(ground, split) == split


@pytest.mark.slow
def test_the_levels_of_a_series_are_balanced_by_the_median_of_its_dates(places, tmp_path):
    levels = ("thin", "moderate", "dense")
    options = recipe(dates=3, levels=levels, samples=9, splits=(1, 0, 0))
    D.generate(places, tmp_path / "a.h5", options)

    columns = arrays(tmp_path / "a.h5")
    assert np.bincount(columns["train/level"]).tolist() == [0, 3, 3, 3]
    np.testing.assert_array_equal(
        np.median(columns["train/date_levels"], 1), columns["train/level"]
    )
    assert np.ptp(columns["train/date_levels"], axis=1).any()
    assert D.verify(tmp_path / "a.h5") == []


@pytest.mark.slow
def test_every_date_has_the_cover_that_was_asked_for(places, tmp_path):
    options = recipe(cloud_cover=(0.4, 0.4), samples=3, splits=(1, 0, 0))
    D.generate(places, tmp_path / "a.h5", options)
    for pairs in (D.PairedDataset(places, options), D.HDF5Pairs(tmp_path / "a.h5")):
        assert pairs[0]["cloud_cover"].tolist() == pytest.approx([0.4, 0.4], abs=0.02)


@pytest.mark.slow
def test_workers_and_a_resumed_run_give_the_same_file(places, guides, stored, tmp_path):
    options = recipe(guide=str(guides), cloud_mask=True, splits=(2, 1, 1), shard_size=2)

    def stop(stage, done, total):
        if stage == "Making samples" and done >= 4:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        D.generate(places, tmp_path / "a.h5", options, progress=stop)
    summary = D.generate(places, tmp_path / "a.h5", options, resume=True, workers=2)

    assert any(note.startswith("Resumed") for note in summary.notes)
    assert_same_arrays(tmp_path / "a.h5", stored)


def veiled(pixels):
    return pixels + np.uint16(450)


def shaded(pixels):
    return np.where(np.arange(48) < 16, pixels // 2, pixels)


def cloudy(pixels):
    return np.full_like(pixels, 6000) + pixels // 8


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(Screened out|No value lies under)")
@pytest.mark.parametrize("spoil", [veiled, shaded, cloudy])
def test_a_date_that_is_not_clear_is_neither_target_nor_input(spoil, tmp_path):
    folder = write_places(tmp_path / "in")
    write_date(folder / "place0" / f"{name_of(2)}.tif", spoil(counts(0, 2)))
    options = recipe(tile=48, splits=(1, 0, 0))
    D.generate(folder, tmp_path / "a.h5", options)

    for pairs in (D.PairedDataset(folder, options), D.HDF5Pairs(tmp_path / "a.h5")):
        shown = {date_of(each, 0) for s in pairs for each in (s["clean"], *s["clean_dates"])}
        assert shown == {0, 1, 3, 4, 5}


def test_ground_that_changes_with_the_season_is_kept(tmp_path):
    for date in range(6):
        pixels = counts(0, 0)
        pixels[3] = pixels[3] * (1 - 0.07 * date)
        write_date(tmp_path / f"{name_of(date)}.tif", pixels)
    assert len(D.ImageTiles(tmp_path, recipe=recipe())) == 6


def test_too_few_dates_are_repeated_and_that_is_said(tmp_path):
    folder = write_places(tmp_path / "in", dates=2)
    options = recipe(dates=3, samples=4, splits=(1, 0, 0))
    with pytest.warns(HazegenWarning, match="repeat some"):
        sample = D.PairedDataset(folder, options)[0]
    with pytest.warns(HazegenWarning, match="fewer than 4 dates"):
        summary = D.generate(folder, tmp_path / "a.h5", options)

    assert sample["days"].tolist() == [5, 5, 5]
    assert any(note.startswith("4 of 4 samples repeat a date") for note in summary.notes)


def test_a_warning_names_a_place_that_is_the_source_folder(tmp_path):
    place = write_places(tmp_path, dates=2) / "place0"
    with pytest.warns(HazegenWarning) as warned:
        D.PairedDataset(place, recipe(dates=3))
    assert any("less: the source folder." in str(each.message) for each in warned)


@pytest.mark.slow
def test_nodata_on_any_date_is_nodata_in_the_sample(tmp_path):
    folder = write_places(tmp_path / "in", dates=3)
    pixels = counts(0, 1)
    pixels[:, :3] = 0
    write_date(folder / "place0" / f"{name_of(1)}.tif", pixels)
    options = recipe(tile=48, samples=3, splits=(1, 0, 0))
    D.generate(folder, tmp_path / "a.h5", options)

    for pairs in (D.PairedDataset(folder, options), D.HDF5Pairs(tmp_path / "a.h5")):
        for sample in pairs:
            assert not sample["valid"][:, :3].any() and sample["valid"][:, 3:].all()
            for name in ("clean", "degraded", "clean_dates"):
                assert (sample[name][..., :3, :] == 0).all() and sample[name][..., 3:, :].all()


@pytest.mark.slow
def test_an_export_has_a_folder_of_dates_for_each_sample(stored, tmp_path):
    D.export(stored, tmp_path)
    D.export(stored, tmp_path, overwrite=True)

    sample = D.HDF5Pairs(stored)[1]
    with (tmp_path / "train/metadata.csv").open() as table:
        row = list(csv.DictReader(table))[1]
    assert row["degraded_1_file_name"] == "hazy/0000001/01.tif"
    for column, expected in {
        "degraded_1": sample["degraded"][1],
        "cloud_mask_0": sample["cloud_mask"][:1],
        "guide": sample["guide"],
    }.items():
        with rasterio.open(tmp_path / "train" / row[f"{column}_file_name"]) as file:
            np.testing.assert_array_equal(file.read(), expected)


@pytest.mark.slow
def test_a_series_of_8_bits_is_stored_and_exported_as_such(tmp_path):
    for date in range(3):
        io.write_image(tmp_path / f"in/{name_of(date)}.png", clear_scene(0, 32) + date / 255)
    write_geotiff(tmp_path / "dem.tif", np.full((1, 32, 32), 12.5, "float32"))
    options = {"tile": 32, "samples": 3, "splits": (1, 0, 0), "guide": str(tmp_path / "dem.tif")}
    D.generate(tmp_path / "in", tmp_path / "a.h5", D.load_recipe("natural", dates=2, **options))
    D.export(tmp_path / "a.h5", tmp_path / "out")

    assert D.verify(tmp_path / "a.h5") == []
    assert {arrays(tmp_path / "a.h5")[f"train/{name}"].dtype.name for name in IMAGES} == {"uint8"}
    assert (tmp_path / "out/train/hazy/0000002/01.png").is_file()
    assert io.read_image(tmp_path / "out/train/guide/0000002.tif", scale=1).pixels.mean() == 12.5


IMAGES = ("clean", "degraded", "clean_dates")


@pytest.mark.parametrize(
    "degradation",
    [T.RandomCloud(skies="cumulus", cover=0.5), T.RandomSpeckle(), lambda x: x + torch.rand(())],
)
@pytest.mark.filterwarnings("ignore:.*speckle")
def test_an_item_that_is_a_series_keeps_its_shape(degradation):
    series = clear_scene(0, 32).repeat(3, 1, 1, 1) + 0.05
    series[1, :, :4] = torch.nan

    sample = D.PairedDataset([{"image": series, "crop": 7}], degradation, fixed=True)[0]

    assert torch.equal(sample["clean"], series.nan_to_num())
    assert sample["degraded"].shape == series.shape and sample["crop"] == 7
    assert not torch.equal(sample["degraded"][0], sample["degraded"][2])
    assert torch.equal(sample["valid"], series[:, :1].isfinite())


def test_a_guide_is_found_without_the_words_for_its_sensor(tmp_path):
    write_date(tmp_path / "s2/s2_1/spring_s2_1_p30.tif", counts(0, 0))
    write_date(tmp_path / "s1/s1_1/spring_s1_1_p30.tif", np.full((3, 48, 48), -7, "int16"))
    write_date(tmp_path / "s1/s1_1/spring_s1_1_p31.tif", np.full((3, 48, 48), -9, "int16"))

    sample = D.PairedDataset(tmp_path / "s2", recipe(dates=None), guide=tmp_path / "s1")[0]

    assert torch.equal(sample["guide"], torch.full((3, 32, 32), -7.0))


def test_what_would_not_fit_the_tile_is_refused(places, tmp_path):
    tiles = D.ImageTiles(places, recipe=recipe())
    assert D.PairedDataset(Labelled(tiles), recipe())[0]["degraded"].ndim == 4
    with pytest.raises(InputError, match="geometry="):
        D.PairedDataset(Labelled(tiles, lambda tile: tile.flip(-1)), recipe())[0]
    with pytest.raises(InputError, match="only files can give"):
        D.PairedDataset(torch.rand(4, 4, 32, 32), recipe())
    with pytest.raises(InputError, match="--target dates"):
        D.Recipe(degradation="speckle", dates=3)
    elsewhere = write_date(tmp_path / "guide.tif", decibels(0), place=5)
    with pytest.raises(InputError, match=r"guide.tif lies on another grid"):
        D.generate(places / "place0", tmp_path / "a.h5", recipe(guide=str(elsewhere)))
