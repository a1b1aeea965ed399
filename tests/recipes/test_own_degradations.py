import csv

import h5py
import kornia
import numpy as np
import pytest
import torch
from torchvision.transforms import v2

from hazegen import datasets as D
from hazegen import io
from hazegen import transforms as T
from hazegen.errors import HazegenWarning, InputError, RunError
from own_degradations import OwnGenerator, RandomStripes, RefusesToLoad, three_generators
from panels import assert_shows_pairs
from support import assert_same_arrays, clear_scene, seeded, write_geotiff

RECIPE = D.Recipe(samples=20, tile=32, shard_size=2)


@pytest.mark.slow
def test_a_third_kind_goes_through_generate_verify_export_and_the_report(scenes, tmp_path, run):
    levels = {"faint": RandomStripes(0.02), "strong": RandomStripes(0.3)}
    path = D.generate(scenes, tmp_path / "a.h5", RECIPE, degradation=levels).path
    assert D.summarize(path).samples["train"] == {"faint": 8, "strong": 8}
    assert D.verify(path) == []
    strong = D.HDF5Pairs(path, level="strong")[:]
    assert torch.equal(levels["strong"].replay(strong["clean"], strong), strong["degraded"])
    assert strong["gains"].std().item() == pytest.approx(0.3, rel=0.2)

    D.export(path, tmp_path / "out")
    rows = list(csv.DictReader((tmp_path / "out/metadata.csv").read_text("utf-8-sig").splitlines()))
    exported = io.read_image(tmp_path / "out/train/degraded" / rows[1]["name"]).pixels
    assert rows[1]["level_name"] == "strong" and torch.equal(exported, strong["degraded"][0])
    assert_shows_pairs(D.draw_report(path), D.HDF5Pairs(path)[:], count=8)
    assert "RandomStripes(p=1.0, strength=0.3)" in run("inspect", path)


def test_a_subclass_gets_types_p_records_and_replay():
    images = (torch.rand(64, 3, 8, 8) * 200).byte()
    stripes = RandomStripes(p=0.5)
    striped, record = stripes.degrade(images, generator=seeded())
    assert torch.equal((striped != images).flatten(1).any(1), record["applied"])
    assert 16 < record["applied"].sum() < 48
    assert torch.equal(stripes.replay(images, record), striped)
    assert torch.equal(stripes.record(images, generator=seeded())["gains"], record["gains"])


@pytest.mark.slow
@pytest.mark.parametrize(
    "function",
    [
        v2.GaussianBlur(5, (0.5, 2)),
        v2.JPEG((5, 50)),
        kornia.augmentation.RandomGaussianNoise(p=1),
        kornia.filters.MedianBlur((3, 3)),
        torch.nn.Conv2d(3, 3, 1),
        T.RandomHaze(level="dense"),
        OwnGenerator(),
        three_generators,
    ],
    ids=lambda function: type(function).__name__,
)
def test_any_callable_gives_the_same_file_on_any_workers(scenes, tmp_path, function):
    one, two = (
        D.generate(scenes, tmp_path / f"{n}.h5", RECIPE, degradation=function, workers=n).path
        for n in (1, 2)
    )
    assert_same_arrays(one, two)
    batch = D.HDF5Pairs(one)[:]
    changes = (batch["degraded"] - batch["clean"]).abs().mean((1, 2, 3))
    assert 0 < changes.min() <= changes.max() < 2 and len(changes.round(decimals=6).unique()) == 16
    assert D.verify(one) == []


@pytest.mark.slow
def test_it_works_on_the_threads_of_a_dask_cluster(scenes, tmp_path):
    distributed = pytest.importorskip("distributed")
    levels = {"named": three_generators, "unnamed": lambda image: image * torch.rand(())}
    options = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(
        host="127.0.0.1", processes=False, protocol="tcp", **options
    ) as cluster:
        address = cluster.scheduler_address
        D.generate(scenes, tmp_path / "a.h5", RECIPE, degradation=levels, scheduler=address)
    D.generate(scenes, tmp_path / "b.h5", RECIPE, degradation=levels)
    assert_same_arrays(tmp_path / "a.h5", tmp_path / "b.h5")


@pytest.mark.slow
def test_a_resumed_run_notices_another_function(scenes, tmp_path):
    def scaled(gain):
        return lambda image: image * gain * torch.rand(())

    def stop(stage, done, total):
        if stage == "Making samples" and done > 5:
            raise OSError("stopped")

    with pytest.raises(RunError):
        D.generate(scenes, tmp_path / "a.h5", RECIPE, degradation=scaled(2), progress=stop)
    with pytest.raises(InputError, match="the degradation changed"):
        D.generate(scenes, tmp_path / "a.h5", RECIPE, degradation=scaled(3), resume=True)
    summary = D.generate(scenes, tmp_path / "a.h5", RECIPE, degradation=scaled(2), resume=True)
    assert "Resumed: 6" in summary.notes[-1]
    D.generate(scenes, tmp_path / "b.h5", RECIPE, degradation=scaled(2))
    assert_same_arrays(tmp_path / "a.h5", tmp_path / "b.h5")


@pytest.mark.slow
def test_the_file_holds_no_code_and_its_recipe_asks_for_the_function(scenes, tmp_path, run):
    path = D.generate(scenes, tmp_path / "a.h5", RECIPE, degradation=three_generators).path
    with h5py.File(path) as file:
        assert all(isinstance(value, str | np.number) for value in file.attrs.values())
    assert "three_generators" in run(
        "generate", scenes, tmp_path / "b.h5", "--recipe", path, status=2
    )
    D.generate(scenes, tmp_path / "b.h5", D.load_recipe(path), degradation=three_generators)
    assert_same_arrays(path, tmp_path / "b.h5")


def test_a_filter_does_not_spread_nodata(tmp_path):
    pixels = clear_scene(0, 32).numpy().copy()
    pixels[:, 10:14, 10:14] = np.nan
    source, recipe = write_geotiff(tmp_path / "a.tif", pixels), D.Recipe(samples=1, tile=32)
    path = D.generate(source, tmp_path / "a.h5", recipe, degradation=v2.GaussianBlur(7)).path
    with h5py.File(path) as file:
        np.testing.assert_array_equal(np.isnan(file["train/degraded"][0]), np.isnan(pixels))


def test_a_generator_out_of_reach_is_warned_of(scenes, tmp_path):
    numbers = np.random.default_rng(0)
    with pytest.warns(HazegenWarning, match="cannot seed"):
        D.generate(scenes, tmp_path / "a.h5", RECIPE, degradation=lambda x: x * numbers.random())


@pytest.mark.parametrize(
    "function, message",
    [
        (lambda image: image / 2, "cannot reach the workers.*top level"),
        (RefusesToLoad(), "cannot reach the workers.*a_module_that_workers_lack"),
        (v2.Resize(8), r"input's shape.*\(3, 8, 8\)"),
        (v2.GaussianBlur, "an instance"),
        (lambda image: image * torch.nan, "NaN"),
        (lambda image: 1 / 0, "failed on a float32.*ZeroDivisionError"),
        ({}, "1 to 256 levels"),
    ],
)
def test_what_cannot_work_is_refused_and_leaves_nothing(scenes, tmp_path, function, message):
    with pytest.raises(InputError, match=message):
        D.generate(scenes, tmp_path / "a.h5", RECIPE, degradation=function, workers=2)
    assert list(tmp_path.iterdir()) == []


def test_options_that_it_would_ignore_are_refused(scenes, tmp_path):
    with pytest.raises(InputError, match="blur has no effect"):
        D.generate(scenes, tmp_path / "a.h5", D.Recipe(blur=1), degradation=three_generators)
