"""A level is reached, by another sky if need be, or the user is told."""

import warnings

import pytest
import torch

from hazegen import datasets as D
from hazegen import io, metrics, scenes
from hazegen import transforms as T
from hazegen.errors import HazegenWarning
from hazegen.transforms.haze.levels import Strata
from support import clear_scene, seeded

BATCH = torch.stack([clear_scene(seed % 4, 32) for seed in range(16)])
DENSE = {"level": "dense", "strata": "change"}
DENSE_FROM = 0.18
quietly = pytest.mark.filterwarnings("error::hazegen.errors.HazegenWarning")


def change(hazy, clean):
    return (hazy - clean).square().mean((-3, -2, -1)).sqrt()


def test_further_skies_replace_those_that_miss_and_no_others():
    generators = seeded(), seeded()
    with pytest.warns(HazegenWarning, match="missed its level.*redraws"):
        first = T.RandomCloud(**DENSE)(BATCH, generator=generators[0])
    cloud = T.RandomCloud(**DENSE, redraws=20)
    with warnings.catch_warnings(action="error", category=HazegenWarning):
        cloudy, record = cloud.degrade(BATCH, generator=generators[1])
    had_reached = change(first, BATCH) >= DENSE_FROM
    assert 0 < had_reached.sum() < len(BATCH)
    assert torch.equal(cloudy[had_reached], first[had_reached])
    assert (change(cloudy, BATCH) >= DENSE_FROM).all() and (record["level"] == 3).all()
    assert torch.equal(cloud.replay(BATCH, record), cloudy)
    assert torch.equal(generators[0].get_state(), generators[1].get_state())


@pytest.mark.filterwarnings("ignore::hazegen.errors.HazegenWarning")
def test_a_further_sky_does_not_depend_on_the_batch_mates():
    cloud, others = T.RandomCloud(**DENSE, redraws=20), BATCH.clone()
    others[8:] = 0.8
    one, other = (cloud(batch, generator=seeded())[:8] for batch in (BATCH, others))
    torch.testing.assert_close(one, other)


@quietly
def test_a_recipe_reaches_each_items_own_level_and_spares_those_left_clean():
    cloud = D.load_recipe("natural", levels="dense").transform()
    cloud.level, cloud.p = torch.tensor([1, 3] * 8), 0.7
    batch = BATCH.clone()
    batch[0] = torch.nan
    record = cloud.record(batch, generator=seeded())
    assert torch.equal(record["level"][1:], (cloud.level * record["applied"])[1:])


@pytest.mark.parametrize(
    ("haze", "image", "cause"),
    [
        (T.RandomHaze(level="thin", redraws=3), 0.8 + 0.2 * BATCH[0], "even when it is clear"),
        (T.RandomHaze(hde=0.9), 0.8 + 0.2 * BATCH[0], "even when it is clear"),
        (T.RandomHaze(**DENSE, transmission_range=(0.95, 1), redraws=3), BATCH[0], "out of reach"),
        (T.RandomHaze(hde=0.97, transmission_range=(0.95, 1)), BATCH[0], "out of reach"),
    ],
)
def test_a_target_out_of_reach_is_warned_of_with_its_cause(haze, image, cause):
    with pytest.warns(HazegenWarning, match=cause):
        haze(image)


@pytest.fixture
def clear(tmp_path):
    for index, image in enumerate(BATCH[:8]):
        io.write_image(tmp_path / f"clear/{index}.png", image)
    return tmp_path / "clear"


def changes_in(folder):
    hazy = torch.stack([io.read_image(folder / f"{index}.png").pixels for index in range(8)])
    return change(hazy, BATCH[:8])


@pytest.mark.slow
@quietly
def test_the_command_makes_a_test_set_of_each_level(clear, tmp_path, run):
    for level, low, high in (("thin", 0.04, 0.1), ("moderate", 0.1, 0.18), ("dense", 0.18, 1)):
        printed = run("haze", clear, tmp_path / level, "--recipe", "natural", "--level", level)
        assert printed.count(f"{level} by its change") == 8 and "Warning" not in printed
        changes = changes_in(tmp_path / level)
        assert low <= changes.min() and changes.max() < high
    scenes.haze(clear, tmp_path / "own", recipe=D.load_recipe("natural", levels="dense"))
    assert changes_in(tmp_path / "own").min() >= DENSE_FROM


@quietly
def test_a_level_is_never_traded_for_a_clear_sample(clear, tmp_path, run):
    asked_later = T.RandomCloud(clear_share=1, strata="change", redraws=20)
    asked_later.level = "thin"
    for cloud in (asked_later, D.load_recipe("natural", levels="thin", clear_share=1).transform()):
        changes = change(cloud(BATCH, generator=seeded()), BATCH)
        assert changes.min() >= 0.04 and changes.max() < 0.1
    flags = ("--recipe", "natural", "--clear-share", 1, "--level", "thin")
    assert "clear-share" not in run("haze", clear, tmp_path / "thin", *flags)
    assert changes_in(tmp_path / "thin").min() >= 0.04


def test_the_command_says_once_that_it_left_files_clear(clear, tmp_path, run):
    printed = run("haze", clear, tmp_path / "some", "--recipe", "natural", "--clear-share", 0.5)
    is_clear = changes_in(tmp_path / "some") < 1e-6
    assert 1 < is_clear.sum() < 8
    assert [f"{index}.png: left clear" in printed for index in range(8)] == is_clear.tolist()
    assert printed.count("--clear-share 0 hazes every file") == 1
    assert f"{is_clear.sum()} of 8 files" in printed

    printed = run("haze", clear, tmp_path / "all", "--recipe", "natural", "--clear-share", 0)
    assert "left clear" not in printed.lower() and changes_in(tmp_path / "all").min() > 1e-6


def test_the_command_names_the_file_that_missed(clear, tmp_path):
    with pytest.warns(HazegenWarning, match=r"0\.png: An image missed its level"):
        scenes.haze(clear / "0.png", tmp_path / "a.png", **DENSE, transmission_range=(0.95, 1))


@pytest.mark.parametrize("seed", range(3))
def test_a_large_scene_is_told_by_its_level_over_all_of_it(seed, tmp_path, monkeypatch):
    clean = clear_scene(0, 96).repeat(1, 3, 3)
    io.write_image(tmp_path / "a.png", clean)
    monkeypatch.setattr("hazegen.scenes.hazing.shrink_factor", lambda info: 3.0)
    monkeypatch.setattr("hazegen.scenes.hazing.read_overview", lambda reader: clean[:, :96, :96])
    with warnings.catch_warnings(record=True, action="always") as told:
        (result,) = scenes.haze(
            tmp_path / "a.png", tmp_path / "b.png", recipe="natural", level="moderate", seed=seed
        )
    measured = change(io.read_image(tmp_path / "b.png").pixels, clean)
    level = ("haze-free", "thin", "moderate", "dense")[
        sum(measured > torch.tensor([0.04, 0.1, 0.18]))
    ]
    assert f"{level} by its change" in result.remarks
    assert bool(told) == (level != "moderate")


def test_a_large_scene_is_measured_as_its_file_holds_it(tmp_path, monkeypatch):
    clean = clear_scene(0, 96).repeat(1, 1, 12)
    io.write_image(tmp_path / "a.png", clean)
    monkeypatch.setattr("hazegen.scenes.hazing.shrink_factor", lambda info: 2.0)
    monkeypatch.setattr("hazegen.scenes.hazing.read_overview", lambda reader: clean[:, :, :96])
    scores = []
    level = Strata.level
    monkeypatch.setattr(Strata, "level", lambda self, x: scores.append(x) or level(self, x))
    glaring = T.Sky(cover=0.3, thickness=50, brightness=1.4, cloud_size=60)
    with warnings.catch_warnings(action="ignore", category=HazegenWarning):
        scenes.haze(
            tmp_path / "a.png", tmp_path / "b.png", haze_model="cloud", skies=[glaring], **DENSE
        )
    written = change(io.read_image(tmp_path / "b.png").pixels, clean)
    expected = Strata("change", None).score({"change": written})
    assert scores[-1].item() == pytest.approx(expected.item(), abs=1e-3)


def test_ground_that_scores_within_its_level_and_gets_no_haze_is_a_miss():
    class NeverHazy(T.RandomHaze):
        def make_maps(self, layers, record, density):
            return super().make_maps(layers, record, torch.zeros_like(density))

    bright = 0.25 + 0.75 * clear_scene(0, 48)
    level = int(metrics.haze_level(metrics.hde(bright)))
    with pytest.warns(HazegenWarning, match="missed its level"):
        record = NeverHazy(level=level).degrade(bright, generator=seeded()).record
    assert level > 0 and (record["level"], record["density"]) == (level, 0)
