"""Training pairs from speckled scenes alone."""

import json
import warnings

import h5py
import numpy as np
import pytest
import rasterio
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from hazegen import datasets as D
from hazegen import functional as F
from hazegen import metrics
from hazegen import transforms as T
from hazegen.errors import HazegenWarning, InputError
from support import assert_same_arrays, seeded, write_geotiff

AS_DOMAIN = {"intensity": torch.clone, "amplitude": torch.sqrt, "db": lambda x: 10 * x.log10()}


def ground(side=256, bands=1):
    levels = 0.02 * 10 ** torch.rand(bands, side // 64, side // 64, generator=seeded(1))
    return levels.repeat_interleave(64, 1).repeat_interleave(64, 2)


def speckled(path, clean, seed=0, domain="intensity", profile=None, **speckle):
    path.parent.mkdir(exist_ok=True)
    image = AS_DOMAIN[domain](F.add_speckle(clean, generator=seeded(seed), **speckle))
    return write_geotiff(path, image.numpy(), **profile or {})


def real_sar(source, output, **options):
    recipe = D.load_recipe("real-sar", **{"samples": 12, "tile": 32} | options)
    return D.generate(source, output, recipe).notes, D.HDF5Pairs(output)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("domain", "looks", "across", "down"),
    [("intensity", 1, 0.15, 0.3), ("amplitude", 4.4, 0.6, 0.6), ("db", 2.5, 0, 0)],
)
def test_it_measures_the_speckle_and_the_domain(domain, looks, across, down, tmp_path):
    told = {"looks": looks, "correlation": across, "vertical_correlation": down}
    path = speckled(tmp_path / "a.tif", torch.full((2, 512, 512), 0.05), domain=domain, **told)
    notes, pairs = real_sar(path, tmp_path / "a.h5")
    recipe = pairs.recipe
    assert (pairs.domain, recipe["target"]) == (domain, "multilook")
    assert recipe["looks"] == pytest.approx([looks], rel=0.1)
    assert recipe["correlation"][0] == pytest.approx(across, abs=0.05)
    assert (recipe["vertical_correlation"] or recipe["correlation"])[0] == pytest.approx(
        down, abs=0.05
    )
    clean = torch.cat(list(pairs[:]["clean"]), 1)
    assert metrics.enl(clean, domain=domain).item() == pytest.approx(
        recipe["target_looks"], rel=0.3
    )
    assert F.multilook(clean, factor=9999, domain=domain).mean().item() == pytest.approx(
        AS_DOMAIN[domain](torch.tensor(0.05)).item(), rel=0.02
    )
    assert f"taken for {domain}" in " ".join(notes) and D.verify(tmp_path / "a.h5") == []


@pytest.mark.slow
def test_the_stored_recipe_and_the_fit_give_the_same_file(tmp_path):
    path = speckled(tmp_path / "in/a.tif", ground(), domain="amplitude", correlation=0.3)
    real_sar(path.parent, tmp_path / "a.h5")
    D.fit(path.parent, path.parent, tmp_path / "r.toml", degradation="speckle")
    for name in ("a.h5", "r.toml"):
        recipe = D.load_recipe(tmp_path / name, samples=12, tile=32)
        D.generate(path.parent, tmp_path / "b.h5", recipe, workers=2, overwrite=True)
        assert_same_arrays(tmp_path / "a.h5", tmp_path / "b.h5")


@pytest.mark.slow
@given(st.integers(1, 4), st.sampled_from([0, 2]), st.sampled_from(list(AS_DOMAIN)))
def test_a_tile_is_scipys_mean_of_its_source_pixels(tmp_path_factory, step, more, domain):
    path = speckled(tmp_path_factory.mktemp("mean") / "a.tif", ground(128), domain=domain)
    window = step + more
    options = {"target_window": window, "target_step": step, "target_smoothing": False}
    tiles = D.ImageTiles(path, tile=8, domain=domain, target="multilook", **options)
    source = F.add_speckle(ground(128), generator=seeded())[0].double().numpy()
    means = ndimage.uniform_filter(source, window)[step // 2 :: step, step // 2 :: step]
    _, top, left = tiles.location(index := len(tiles) // 2 + 1)
    wanted = AS_DOMAIN[domain](torch.tensor(means[top : top + 8, left : left + 8]))
    torch.testing.assert_close(tiles[index][0], wanted.float(), rtol=1e-4, atol=1e-4)


@pytest.mark.slow
def test_place_nodata_and_labels_stay_right_on_the_coarser_grid(tmp_path):
    clean = ground()
    clean[:, 5::40, 9::30] = torch.nan
    path = speckled(tmp_path / "in/a.tif", clean)
    labels = (torch.arange(256)[:, None] // 64 * 4 + torch.arange(256) // 64).byte()
    (tmp_path / "masks").mkdir()
    write_geotiff(tmp_path / "masks/a.tif", labels[None].numpy())
    _, pairs = real_sar(path.parent, tmp_path / "a.h5", masks=str(tmp_path / "masks"), samples=60)
    assert not pairs[:]["valid"].all() and D.verify(tmp_path / "a.h5") == []
    for sample in map(pairs.__getitem__, range(len(pairs))):
        size, _, east, _, _, north = sample["transform"].tolist()
        top, left = round((4000000 - north) / 10), round((east - 500000) / 10)
        assert size == 20 and (top, left) == (2 * sample["top"], 2 * sample["left"])
        covered = (
            clean[:, top : top + 64, left : left + 64].unflatten(1, (32, 2)).unflatten(3, (32, 2))
        )
        assert torch.equal(sample["valid"], covered.isfinite().all(4).all(2))
        assert torch.equal(sample["mask"], labels[top : top + 64 : 2, left : left + 64 : 2].long())
        ratio = (sample["clean"] / covered.mean((2, 4)))[sample["valid"]]
        assert ratio.median() == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_dates_are_averaged_on_their_common_grid_without_what_changed(tmp_path):
    for date in range(6):
        clean = ground().roll((-date, -2 * date), (1, 2))
        clean[:, 60:120, 60:120] *= 30 if date == 3 else 1
        place = {
            "transform": rasterio.Affine(10, 0, 500000 + 20 * date, 0, -10, 4000000 - 10 * date)
        }
        speckled(tmp_path / f"in/{date}.tif", clean, date, profile=place, looks=4)
    notes, pairs = real_sar(tmp_path / "in", tmp_path / "a.h5")
    assert pairs.recipe["target"] == "dates" and "6 dates" in " ".join(notes)
    tiles = D.ImageTiles(tmp_path / "in", tile=256, domain="intensity", target="dates")
    ratio = (tiles[0] / ground())[:, 16:-16, 16:-16]
    assert len(tiles) == 1 and ratio[:, 52:100, 56:100].mean() == pytest.approx(1, abs=0.03)
    assert metrics.enl(ratio[:, 120:]) == pytest.approx(pairs.recipe["target_looks"], rel=0.15)


@pytest.mark.parametrize("second", ["a copy", "other ground", "another date"])
def test_images_with_no_map_are_dates_only_if_they_look_it(second, tmp_path):
    clean = ground().flip(1) if second == "other ground" else ground()
    np.save(tmp_path / "a.npy", F.add_speckle(ground(), generator=seeded()))
    np.save(
        tmp_path / "b.npy", F.add_speckle(clean, generator=seeded((second != "a copy" and 1) or 0))
    )
    if second == "another date":
        assert len(D.ImageTiles(tmp_path, domain="intensity", target="dates")) == 1
    else:
        with pytest.raises(InputError, match="no dates to average"):
            D.ImageTiles(tmp_path, domain="intensity", target="dates")


def test_a_speckled_clean_source_is_named_with_its_remedy(tmp_path):
    path = speckled(tmp_path / "a.tif", ground(), looks=4.4)
    with pytest.warns(HazegenWarning, match="speckled, at about 4.*real-sar"):
        D.generate(path, tmp_path / "a.h5", D.Recipe(degradation="speckle", samples=10, tile=32))
    assert "speckled" in " ".join(D.summarize(tmp_path / "a.h5").notes)
    pairs = D.PairedDataset(D.ImageTiles(path, tile=64, domain="intensity"), T.RandomSpeckle())
    with pytest.warns(HazegenWarning, match="speckled.*target=") as told:
        pairs[0], pairs[1]
    assert len(told) == 1


def test_clean_sources_and_made_targets_raise_no_warning(tmp_path):
    path = speckled(tmp_path / "a.tif", ground())
    write_geotiff(tmp_path / "clean.tif", ground().numpy())
    with warnings.catch_warnings(action="error", category=HazegenWarning):
        tiles = D.ImageTiles(path, tile=64, domain="intensity", target="auto")
        assert D.PairedDataset(tiles, T.RandomSpeckle(**tiles.speckle))[0]["looks"] == 1
        recipe = D.Recipe(degradation="speckle", samples=10, tile=32)
        D.generate(tmp_path / "clean.tif", tmp_path / "a.h5", recipe)
    with pytest.raises(InputError, match="no speckle to imitate"):
        real_sar(tmp_path / "clean.tif", tmp_path / "b.h5")


def test_what_is_given_is_not_measured(tmp_path):
    path = speckled(tmp_path / "a.tif", ground(), correlation=0.4)
    recipe = real_sar(path, tmp_path / "a.h5", looks=3, correlation=0, target_step=3)[1].recipe
    assert (recipe["looks"], recipe["correlation"], recipe["target_step"]) == ([3], [0, 0], 3)


@pytest.mark.slow
def test_look_pairs_are_never_called_clean(tmp_path, run):
    write_geotiff(tmp_path / "a.tif", F.add_complex_speckle(ground(), correlation=0.3).numpy())
    flags = "--degradation", "speckle", "--target", "look-pairs", "--tile", 32, "--samples", 20
    assert "noisy" in run("generate", tmp_path / "a.tif", tmp_path / "a.h5", *flags, "--workers", 1)
    with h5py.File(tmp_path / "a.h5") as file:
        assert "clean" not in file["train"] and file["train/transform"][0][[0, 4]].tolist() == [
            20,
            -10,
        ]
        assert json.loads(file.attrs["recipe"])["target"] == "look-pairs"
    stored, live = (
        D.HDF5Pairs(tmp_path / "a.h5", fields=[])[:],
        D.LookPairs(tmp_path / "a.tif", tile=32)[:],
    )
    for batch in (stored, live):
        assert batch.keys() == {"degraded", "degraded2", "valid"}
        # The ratio of two independent exponential draws has a log variance of π² / 3.
        log_ratio = (batch["degraded"] / batch["degraded2"]).log()
        assert (
            log_ratio.var() == pytest.approx(np.pi**2 / 3, rel=0.05)
            and log_ratio.mean().abs() < 0.05
        )
    assert D.verify(tmp_path / "a.h5") == [] and D.draw_report(tmp_path / "a.h5").exists()
    D.export(tmp_path / "a.h5", tmp_path / "out")
    exported = {path.name for path in (tmp_path / "out/train").iterdir()}
    assert exported == {"look", "look2", "valid", "metadata.csv"}


def test_look_pairs_need_complex_data_and_split_across_a_ramp(tmp_path):
    with pytest.raises(InputError, match="not complex"):
        D.LookPairs(speckled(tmp_path / "real.tif", ground()))
    slc = F.add_complex_speckle(torch.ones(1, 256, 256), correlation=0.5)
    ramp = torch.exp(1j * torch.pi * torch.arange(256) ** 2 / 128)
    np.save(tmp_path / "tops.npy", slc * ramp)
    assert D.LookPairs(tmp_path / "tops.npy").tiles.infos[0].height == 128


@pytest.mark.slow
@pytest.mark.parametrize("source", ["products/S1A*", "sar/sanfrancisco*", "sar_slc/val"])
def test_real_files(source, shared, tmp_path):
    recipe = D.load_recipe("real-sar", samples=20)
    D.generate(next((shared / "data").glob(source)), tmp_path / "a.h5", recipe)
    pairs = D.HDF5Pairs(tmp_path / "a.h5")
    looks = [
        F.estimate_looks(pairs[:][name], domain=pairs.domain).median()
        for name in ("clean", "degraded")
    ]
    added = pairs[:]["looks"].median().item()
    assert 1 / (1 / looks[1] - 1 / looks[0]).item() == pytest.approx(added, rel=0.3)
    assert looks[0] > min(3 * looks[1], 40) and D.verify(tmp_path / "a.h5") == []


def test_linear_values_below_one_are_never_taken_for_decibels(tmp_path):
    texture = 0.1 * (1 - 0.6 * torch.rand(1, 256, 256, generator=seeded()) ** 12)
    notes, pairs = real_sar(speckled(tmp_path / "a.tif", texture, looks=60), tmp_path / "a.h5")
    assert pairs.domain != "db", notes


@pytest.mark.filterwarnings("ignore:Sources that state no domain")
def test_a_folder_of_mixed_domains_is_named_or_refused(tmp_path):
    for name, domain in {"a": "intensity", "b": "amplitude", "c": "amplitude"}.items():
        speckled(tmp_path / f"in/{name}.tif", ground(), ord(name), domain)
    with pytest.warns(HazegenWarning, match=r"amplitude, but these look different: a\.tif"):
        D.ImageTiles(tmp_path / "in", tile=32, target="multilook")
    counts = (999 * F.add_speckle(ground()).sqrt()).numpy().astype("uint16")
    speckled(tmp_path / "mixed/b.tif", ground())
    write_geotiff(tmp_path / "mixed/a.tif", counts)
    with pytest.raises(InputError, match=r"a\.tif amplitude, and .*b\.tif intensity"):
        D.ImageTiles(tmp_path / "mixed", tile=32, target="multilook")
