"""The baseline for time series: training it, calling it, and restoring a folder of dates."""

import numpy as np
import pytest
import safetensors
import torch
from series import counts, name_of, recipe, write_date, write_places

from hazegen import datasets as D
from hazegen import io, models, scenes
from hazegen.errors import HazegenWarning, InputError


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("compositor")
    write_places(folder / "places", places=3)
    D.generate(folder / "places", folder / "a.h5", recipe(dates=3, cloud_mask=True))
    models.train(folder / "a.h5", folder / "model.safetensors", steps=6, width=4)
    return folder


@pytest.fixture(scope="module")
def model(folder):
    return models.load(folder / "model.safetensors").requires_grad_(False)


def dates(count, size=48):
    return torch.from_numpy(np.stack([counts(0, 9 * date, size) for date in range(count)]) / 1e4)


@pytest.mark.parametrize("count", [1, 2, 7])
def test_it_takes_any_number_of_dates_in_any_order(model, count):
    series = dates(count).float()[..., :41, :45]
    result = model(series)

    assert result.shape == (4, 41, 45) and not torch.allclose(result, series.mean(0), atol=1e-5)
    torch.testing.assert_close(model(series.flip(0)), result)
    torch.testing.assert_close(model(torch.stack([series, series * 2]))[0], result)


def test_nodata_in_some_dates_is_filled_from_the_others(model):
    series = dates(3).float()
    with_empty_date = torch.cat([series, torch.full_like(series[:1], torch.nan)])
    torch.testing.assert_close(model(with_empty_date), model(series))

    series[0, :, :20] = series[1:, :, :5] = torch.nan
    assert model(series).isnan().all(0).tolist() == [[row < 5] * 48 for row in range(48)]


def test_only_its_file_has_the_second_version(folder, model):
    with safetensors.safe_open(folder / "model.safetensors", "pt") as file:
        assert file.metadata()["format_version"] == "2"
    with pytest.raises(InputError, match=r"takes \(T, C, H, W\)"):
        model(torch.rand(4, 32, 32))


def test_a_place_becomes_one_georeferenced_image_block_by_block(model, tmp_path):
    for date, top in enumerate((0, 4, 1)):
        pixels = counts(0, 9 * date, 96)[:, top : top + 80]
        write_date(tmp_path / f"place/{name_of(date)}.tif", pixels, shift=(top, 0))

    scenes.restore(model, tmp_path / "place", tmp_path / "clear.tif", block=32)

    result = io.read_image(tmp_path / "clear.tif", scale=1e-4)
    assert result.info.transform == (10, 0, 500_000, 0, -10, 3_999_960)
    assert (result.info.dtype, result.info.band_names[3]) == ("uint16", "B08")
    expected = model(dates(3, 96).float()[..., 4:80, :])
    torch.testing.assert_close(result.pixels, expected, atol=1e-4, rtol=0)


def test_a_folder_of_places_resumes_until_a_date_is_added(model, tmp_path):
    places = write_places(tmp_path / "in", places=2, dates=3)
    with pytest.raises(InputError, match="holds 2 places"):
        scenes.restore(model, places, tmp_path / "clear.tif")
    scenes.restore(model, places, tmp_path / "out")
    write_date(places / "place1" / f"{name_of(3)}.tif", counts(1, 3), place=1)

    kept, made = scenes.restore(model, places, tmp_path / "out", resume=True, overwrite=True)

    assert kept.remarks == ("kept from the earlier run",) and "dates: 4" in made.remarks
    assert [file.name for file in (*kept.files, *made.files)] == ["place0.tif", "place1.tif"]
    with pytest.raises(InputError, match="is one of the sources"):
        scenes.restore(
            model, places / "place0", places / f"place0/{name_of(2)}.tif", overwrite=True
        )


@pytest.mark.slow
def test_an_export_is_restored_and_scored_as_the_model_is(folder, model, tmp_path):
    D.export(folder / "a.h5", tmp_path)
    scenes.restore(model, tmp_path / "train/hazy", tmp_path / "results")

    direct = D.evaluate(model, folder / "a.h5", split="train")
    for truth in (folder / "a.h5", tmp_path / "train/GT"):
        of_files = D.evaluate(tmp_path / "results", truth)
        assert of_files.overall["mae"] == pytest.approx(direct.overall["mae"], rel=1e-3)
        assert of_files.regions["cloud"]["mae"] == pytest.approx(
            direct.regions["cloud"]["mae"], rel=1e-3
        )


def test_an_unused_guide_is_told_of(folder, tmp_path):
    guide = write_date(tmp_path / "dem.tif", counts(0, 0)[:1])
    pairs = D.PairedDataset(folder / "places/place0", recipe(), guide=guide)
    with pytest.warns(HazegenWarning, match="a guide, which the baseline does not use"):
        models.train(pairs, steps=1, width=2)
