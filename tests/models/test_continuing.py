"""No way of stopping a training loses its work, and a training can start from a model."""

import signal
from pathlib import Path

import pytest
import torch

from hazegen import datasets as D
from hazegen import models
from hazegen.errors import HazegenError, InputError
from hazegen.models import loop
from support import clear_scene

DATA = Path(__file__).parents[1] / "data"
QUICK = {"steps": 10, "width": 4, "batch_size": 2, "device": "cpu"}


def lifted(lift=0.2):
    return [{"clean": clear_scene(n, 32), "degraded": clear_scene(n, 32) + lift} for n in range(4)]


def psnr(path, pairs):
    return D.evaluate(models.load(path), pairs).overall["psnr"]


def at_step(step, action):
    return lambda stage, done, total: action() if (stage, done) == ("Training", step) else None


def ctrl_c():
    raise KeyboardInterrupt


def names_in(folder):
    return sorted(path.name for path in folder.iterdir())


@pytest.mark.parametrize("step", [1, 7])
def test_an_interrupted_training_keeps_its_best_state(step, tmp_path):
    path = tmp_path / "m.safetensors"
    with pytest.raises(KeyboardInterrupt, match=f"from step {step}, is kept in"):
        models.train(lifted(), path, progress=at_step(step, ctrl_c), **QUICK)
    assert names_in(tmp_path) == [path.name]
    assert psnr(path, lifted()) > D.evaluate(abs, lifted()).overall["psnr"]


@pytest.mark.slow
def test_an_interrupted_training_spares_a_finished_model(tmp_path):
    path, unfinished = tmp_path / "m.safetensors", tmp_path / "m.unfinished.safetensors"
    path.write_bytes(b"finished")
    with pytest.raises(KeyboardInterrupt, match="unfinished"):
        models.train(lifted(), path, overwrite=True, progress=at_step(3, ctrl_c), **QUICK)
    assert path.read_bytes() == b"finished"
    before = psnr(unfinished, lifted())
    path.unlink()
    with pytest.raises(InputError, match=r"unfinished\.safetensors exists"):
        models.train(lifted(), path, **QUICK)
    models.train(lifted(), path, init=unfinished, **QUICK)
    assert psnr(path, lifted()) > before and names_in(tmp_path) == [path.name, "m.train.png"]


def test_a_state_is_on_disk_while_the_training_runs(tmp_path):
    found = []
    look = at_step(5, lambda: found.append(models.load(tmp_path / "m.unfinished.safetensors")))
    models.train(lifted(), tmp_path / "m.safetensors", progress=look, **QUICK)
    assert found[0].width == 4


@pytest.mark.slow
def test_the_command_keeps_its_state_on_sigterm_and_continues(
    haze_file, tmp_path, run, monkeypatch
):
    path, options = tmp_path / "m.safetensors", ["--steps", 4, "--batch-size", 2]
    with monkeypatch.context() as patch:
        patch.setattr(loop.BestState, "check", terminating_once(loop.BestState.check))
        assert "--init" in run("train", haze_file, path, *options, "--width", 4, status=143)
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    run("train", haze_file, path, *options, "--init", path, "--overwrite")
    assert models.load(path).width == 4


def terminating_once(function):
    signals = [signal.SIGTERM]

    def terminated(*arguments):
        if signals:
            signal.raise_signal(signals.pop())
        return function(*arguments)

    return terminated


@pytest.mark.slow
def test_fine_tuning_never_ends_worse_than_it_began():
    start = models.train(lifted(), **QUICK).model
    weights = {name: each.clone() for name, each in start.state_dict().items()}
    harmed = models.train(lifted(-0.2), init=start, validation=lifted(), **QUICK)
    assert harmed.step == 0
    torch.testing.assert_close(harmed.model.state_dict(), weights, rtol=0, atol=0)
    helped = models.train(lifted(), init=start, validation=lifted(), **QUICK)
    assert helped.scores.overall["psnr"] > harmed.scores.overall["psnr"] + 1
    torch.testing.assert_close(start.state_dict(), weights, rtol=0, atol=0)


def test_a_model_that_does_not_suit_the_pairs_is_refused():
    for init, options, cause in (
        (DATA / "despeckler-v1.safetensors", {}, "is a despeckler"),
        (DATA / "dehazer-v1.safetensors", {}, "takes 4 bands"),
        (DATA / "dehazer-v1.safetensors", {"width": 100}, "leave out --width"),
        (torch.nn.Identity(), {}, "a model from train"),
    ):
        with pytest.raises(InputError, match=cause):
            models.train(lifted(), init=init, **options)


def test_running_out_of_memory_names_the_options_and_keeps_the_state(tmp_path):
    greedy = at_step(3, lambda: torch.empty(1 << 60, dtype=torch.uint8))
    with pytest.raises(HazegenError, match=r"(?s)--batch-size, --crop or --width.*is kept in"):
        models.train(lifted(), tmp_path / "m.safetensors", progress=greedy, **QUICK)
    assert models.load(tmp_path / "m.safetensors").bands == 3


def test_the_attributes_of_a_users_dataset_are_its_own_business(tmp_path):
    class Pairs(list):
        recipe = D.Recipe()
        domain = "rural"
        datasets = 2

    models.train(Pairs(lifted()), tmp_path / "m.safetensors", **QUICK | {"steps": 1})
    model = models.load(tmp_path / "m.safetensors")
    assert model.recipe == {} and model.spec.domain is None


@pytest.mark.slow
def test_a_second_training_on_one_output_is_refused_at_its_start(tmp_path):
    path = tmp_path / "m.safetensors"
    steps_of_second = []

    def count(*progress):
        steps_of_second.append(progress)

    def start_second():
        with pytest.raises(InputError, match="Another run is writing"):
            models.train(lifted(), path, overwrite=True, progress=count, **QUICK)

    models.train(lifted(), path, progress=at_step(1, start_second), **QUICK)
    assert steps_of_second == []
    assert sorted(each.name for each in tmp_path.iterdir()) == ["m.safetensors", "m.train.png"]
