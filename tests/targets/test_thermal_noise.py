"""Scenes whose thermal noise was subtracted: measuring that, and imitating it."""

import numpy as np
import pytest
import torch

from hazegen import datasets as D
from hazegen import functional as F
from hazegen import io, scenes
from hazegen import transforms as T
from hazegen.errors import InputError
from support import seeded

LOOKS = 5
LAND = 0.06
WATER = 0.002


def save_scene(folder, noise_db):
    """Land beside water, by NumPy's own Gamma speckle."""
    noise = 0 if noise_db is None else 10 ** (noise_db / 10)
    ground = np.where(np.arange(256) < 128, LAND, WATER) * np.ones((256, 1))
    received = (ground + noise) * np.random.default_rng(0).gamma(LOOKS, 1 / LOOKS, ground.shape)
    folder.mkdir(exist_ok=True)
    np.save(folder / "scene.npy", np.maximum(received - noise, 1e-5).astype("float32"))
    return folder


def looks_of(values):
    return (values.mean() ** 2 / values.var()).item()


@pytest.mark.parametrize("domain", ["intensity", "amplitude", "db"])
def test_the_formula_holds_in_every_domain(domain):
    stored = {"intensity": lambda x: x, "amplitude": torch.sqrt, "db": lambda x: 10 * x.log10()}
    image = stored[domain](torch.tensor([[[0.01, 0.01, torch.nan]]]))
    field = torch.tensor([2.0, 0.1, 1.0])
    result = F.apply_speckle(image, field, domain=domain, removed_noise=-20)
    expected = stored[domain](torch.tensor([[[0.03, 0.0001, torch.nan]]]))
    torch.testing.assert_close(result, expected, equal_nan=True)


def test_each_item_draws_its_noise_and_the_speckle_stays_that_of_the_seed():
    batch = torch.full((6, 2, 16, 16), WATER)
    speckle = T.RandomSpeckle(looks=4, removed_noise=(-30, -24), second_draw=True)
    degraded, record = speckle.degrade(batch, generator=seeded())
    plain = T.RandomSpeckle(looks=4, second_draw=True).degrade(batch, generator=seeded()).record
    assert torch.equal(record["speckle"], plain["speckle"]) and "removed_noise" not in plain
    assert len(record["removed_noise"].unique()) == 6
    assert torch.equal(speckle.replay(batch, record), degraded)
    assert record["degraded2"].var() > 1.5 * plain["degraded2"].var()
    with pytest.raises(InputError, match="complex"):
        T.RandomSpeckle(complex=True, removed_noise=-25)


@pytest.mark.parametrize("noise_db", [-29, -25, None])
def test_the_noise_is_measured_only_if_there_was_any(tmp_path, noise_db):
    options = {"tile": 32, "target": "auto", "domain": "intensity"}
    found = D.ImageTiles(save_scene(tmp_path, noise_db), measure_noise=True, **options).speckle
    expected = noise_db and pytest.approx((noise_db, noise_db), abs=1)
    assert found.get("removed_noise") == expected
    received_on_land = 1 + (10 ** (noise_db / 10) / LAND if noise_db else 0)
    assert found["looks"] == pytest.approx(LOOKS / received_on_land**2, rel=0.1)
    assert "removed_noise" not in D.ImageTiles(tmp_path, **options).speckle


@pytest.mark.slow
def test_real_sar_gives_water_like_the_source_and_a_smooth_target(tmp_path):
    source = save_scene(tmp_path / "in", -26)
    real = looks_of(io.read_image(source / "scene.npy", domain="intensity").pixels[..., 128:])

    def water(name, **changes):
        size = {"samples": 16, "tile": 32, "splits": (1, 0, 0), "domain": "intensity"}
        recipe = D.load_recipe("real-sar", **size, **changes)
        pairs = D.HDF5Pairs(D.generate(source, tmp_path / name, recipe, workers=1).path)
        wet = [pairs[index] for index in range(16) if pairs[index]["clean"].max() < 5 * WATER]
        return [looks_of(torch.cat([each[key] for each in wet])) for key in ("degraded", "clean")]

    degraded, clean = water("with.h5")
    plain, grainy = water("without.h5", measure_noise=False)
    assert degraded == pytest.approx(real, rel=0.25)
    assert plain > 2 * real
    assert clean > 4 * grainy


@pytest.mark.slow
def test_every_way_in_imitates_it(tmp_path):
    source = save_scene(tmp_path / "in", -26)
    tiles = D.ImageTiles(source, tile=32, target="auto", domain="intensity")
    assert D.PairedDataset(tiles, "real-sar")[0]["removed_noise"] == pytest.approx(-26, abs=1)
    fitted = D.fit(source, source, degradation="speckle", domain="intensity").recipe
    assert fitted.removed_noise == pytest.approx((-26, -26), abs=1)

    np.save(tmp_path / "flat.npy", np.full((128, 128), 0.01, "float32"))
    scenes.speckle(tmp_path / "flat.npy", tmp_path / "out.npy", looks=50, removed_noise=-20)
    assert looks_of(np.load(tmp_path / "out.npy")) == pytest.approx(50 / 4, rel=0.05)


@pytest.mark.slow
def test_real_chips_show_it_and_complex_ones_do_not(shared):
    options = {"tile": 64, "target": "multilook", "measure_noise": True}
    chip = shared / "data/sar_water/sen1floods11/India_900498_S1Hand.tif"
    low, high = D.ImageTiles(chip, **options).speckle["removed_noise"]
    assert -32 < low <= high < -22  # Sentinel-1 is specified to stay under -22 dB.
    slc = shared / "data/sar_slc/train/water_4312_37875_14759.npy"
    assert "removed_noise" not in D.ImageTiles(slc, **options).speckle
