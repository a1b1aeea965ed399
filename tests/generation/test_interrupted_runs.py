"""Real runs in their own processes, stopped in every way and then resumed."""

import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager

import pytest
import torch

from hazegen import datasets as D
from hazegen import io
from hazegen.cli import main
from hazegen.errors import InputError
from hazegen.generation import assemble, workspace
from hazegen.generation import shards as shard_tasks
from support import assert_same_arrays, clear_scene

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="forks, and sends POSIX signals"),
    pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning"),
]
OPTIONS = ["--samples", "60", "--tile", "48", "--shard-size", "2"]
RECIPE = D.Recipe(samples=60, tile=48, shard_size=2)


@contextmanager
def running(scenes, output, *flags, prepare=lambda: None):
    """The command in a forked process group of its own, which saves importing torch again."""

    def command():
        os.setpgid(0, 0)
        # A shell starts background jobs, such as this pytest perhaps, with Ctrl-C ignored.
        signal.signal(signal.SIGINT, signal.default_int_handler)
        torch.set_num_threads(1)  # OpenMP's threads do not survive a fork.
        prepare()
        main(["generate", str(scenes), str(output), *OPTIONS, "--workers", "2", *flags])

    process = multiprocessing.get_context("fork").Process(target=command)
    process.start()
    try:
        yield process
    finally:
        process.join(60)
        process.kill()


def at_call(module, name, number, action):
    """Make each process do `action` on its `number`th call of a function."""

    def prepare():
        function, calls = getattr(module, name), iter(range(1, 10**6))

        def wrapper(*arguments, **options):
            if next(calls) == number:
                action()
            return function(*arguments, **options)

        setattr(module, name, wrapper)

    return prepare


def kill_all():
    os.killpg(0, signal.SIGKILL)


def finished_shards(output):
    return {p: p.stat().st_mtime_ns for p in output.parent.glob(f"{output.name}.*/[tv]*.h5")}


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def stop_early(scenes, output, recipe=RECIPE, **options):
    def progress(stage, done, total):
        if stage == "Making samples" and done >= 10:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        D.generate(scenes, output, recipe, progress=progress, **options)


def limit_file_size(limit):
    import resource

    return lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))


STOPS = {
    "killed before any shard": (at_call(shard_tasks, "write_atomically", 1, kill_all), -9),
    "killed midway": (at_call(shard_tasks, "write_atomically", 6, kill_all), -9),
    "killed while assembling": (at_call(assemble, "_copy", 9, kill_all), -9),
    "killed before the rename": (at_call(workspace, "commit", 1, kill_all), -9),
    "ctrl-c": (
        at_call(shard_tasks, "write_atomically", 6, lambda: os.killpg(0, signal.SIGINT)),
        130,
    ),
    "dead worker": (at_call(shard_tasks, "write_atomically", 6, lambda: os._exit(1)), 1),
    "parent alone killed": (
        at_call(shard_tasks, "write_atomically", 6, lambda: os.kill(os.getpgid(0), signal.SIGKILL)),
        -9,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("keep", [[], ["--keep-shards"]], ids=["one file", "kept shards"])
@pytest.mark.parametrize("prepare, status", STOPS.values(), ids=STOPS)
def test_a_stopped_run_resumes_to_the_same_arrays(
    scenes, haze_file, tmp_path, run, prepare, status, keep
):
    output = tmp_path / "out.h5"
    with running(scenes, output, *keep, prepare=prepare) as process:
        pass
    assert process.exitcode == status and not output.exists()
    finished = finished_shards(output)
    printed = run("generate", scenes, output, *OPTIONS, *keep, "--resume", "--workers", 1)
    assert_same_arrays(output, haze_file)
    if finished:
        assert f"Resumed: {2 * len(finished)} samples" in printed
    assert not keep or finished.items() <= finished_shards(output).items()
    assert len(list(tmp_path.iterdir())) == 1 + len(keep)


@pytest.mark.slow
@pytest.mark.parametrize("limit, shards", [(30_000, 0), (400_000, 30)])
def test_a_full_disk_loses_nothing(scenes, haze_file, tmp_path, limit, shards):
    output = tmp_path / "out.h5"
    with running(scenes, output, prepare=limit_file_size(limit)) as process:
        pass
    assert (process.exitcode, output.exists(), len(finished_shards(output))) == (1, False, shards)
    D.generate(scenes, output, RECIPE, resume=True)
    assert_same_arrays(output, haze_file)


@pytest.mark.slow
def test_a_damaged_shard_is_made_again(scenes, haze_file, tmp_path):
    stop_early(scenes, tmp_path / "out.h5")
    cut, flipped, *_ = finished_shards(tmp_path / "out.h5")
    cut.write_bytes(cut.read_bytes()[:5000])
    data = bytearray(flipped.read_bytes())
    data[len(data) // 2 :: 999] = bytes(byte ^ 1 for byte in data[len(data) // 2 :: 999])
    flipped.write_bytes(data)
    summary = D.generate(scenes, tmp_path / "out.h5", RECIPE, resume=True)
    assert "Resumed: 6 samples were finished already." in summary.notes
    assert_same_arrays(summary.path, haze_file)


def test_resume_refuses_another_recipe_or_other_sources(scenes, tmp_path):
    source, output = shutil.copytree(scenes, tmp_path / "in"), tmp_path / "out.h5"
    stop_early(source, output)
    finished = finished_shards(output)
    with pytest.raises(InputError, match=r"unfinished run.*--resume"):
        D.generate(source, output, RECIPE)
    with pytest.raises(InputError, match="seed was 0 and is now 1"):
        D.generate(source, output, RECIPE.model_copy(update={"seed": 1}), resume=True)
    io.write_image(source / "scene3.png", clear_scene(3).flip(1), overwrite=True)
    (source / "scene4.png").unlink()
    with pytest.raises(InputError, match=r"scene3\.png changed, scene4\.png is gone"):
        D.generate(source, output, RECIPE, resume=True)
    assert finished_shards(output) == finished


@pytest.mark.slow
@pytest.mark.parametrize("keep", [False, True])
def test_the_old_file_survives_until_the_new_one_is_whole(scenes, haze_file, tmp_path, keep):
    output, recipe = tmp_path / "out.h5", RECIPE.model_copy(update={"keep_shards": keep})
    D.generate(scenes, output, D.Recipe(samples=5, tile=32, keep_shards=keep))
    with pytest.raises(InputError, match="exists already"):
        D.generate(scenes, output, recipe)
    with pytest.raises(InputError, match="nothing to resume"):
        D.generate(scenes, output, recipe, resume=True)
    stop_early(scenes, output, recipe, overwrite=True)
    assert D.verify(output) == [] and len(D.HDF5Pairs(output)) == 4
    D.generate(scenes, output, recipe, resume=True)
    assert_same_arrays(output, haze_file)
    assert "complete already" in D.generate(scenes, output, recipe, resume=True).notes[-1]
    assert len(list(tmp_path.iterdir())) == 1 + keep


@pytest.mark.slow
def test_a_second_run_on_the_same_output_is_refused(scenes, haze_file, tmp_path):
    output, go_on = tmp_path / "out.h5", tmp_path / "go on"
    pause = at_call(shard_tasks, "write_atomically", 3, lambda: wait_for(go_on.exists))
    with running(scenes, output, prepare=pause):
        wait_for(lambda: finished_shards(output))
        with pytest.raises(InputError, match="Another run"):
            D.generate(scenes, output, D.Recipe(tile=32), overwrite=True)
        go_on.touch()
    assert_same_arrays(output, haze_file)


@pytest.fixture
def cluster(tmp_path):
    """A scheduler and two workers on this machine, each started as the manual shows."""
    distributed = pytest.importorskip("distributed", reason="needs the dask extra")
    address_file = tmp_path / "scheduler.json"
    common = ["--host", "127.0.0.1", "--no-dashboard", "--scheduler-file", address_file]
    common += ["--dashboard-address", "127.0.0.1:0"]
    worker = ["worker", "--no-nanny", "--nthreads", "1", "--local-directory", tmp_path]
    processes = [
        subprocess.Popen([sys.executable, "-m", "dask", *role, *common], stderr=subprocess.DEVNULL)
        for role in (["scheduler", "--port", "0"], worker, worker)
    ]
    try:
        wait_for(address_file.exists)
        with distributed.Client(scheduler_file=address_file, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=120)
            yield client.scheduler.address, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.slow
def test_dask_gives_the_same_arrays_though_a_worker_dies(scenes, haze_file, tmp_path, cluster):
    address, (victim, survivor) = cluster

    def kill_midway(stage, done, total):
        if stage == "Making samples" and done >= 16:
            victim.kill()

    D.generate(scenes, tmp_path / "out.h5", RECIPE, scheduler=address, progress=kill_midway)
    assert (victim.wait(), survivor.poll()) == (-9, None)
    assert_same_arrays(tmp_path / "out.h5", haze_file)
