"""What differs on other machines, simulated on this one."""

import errno
import os
import shutil
import subprocess
import sys
import tomllib
from concurrent.futures import Future
from pathlib import Path

import filelock
import h5py
import pytest
import torch
from packaging.requirements import Requirement
from torch.utils._python_dispatch import TorchDispatchMode

from hazegen import datasets as D
from hazegen import transforms as T
from hazegen._core import cores
from hazegen.errors import DatasetError, HazegenWarning, RunError
from hazegen.generation import preflight, runners
from hazegen.transforms.despeckle import METHODS

SMALL = {"samples": 12, "tile": 32}


@pytest.mark.slow
def test_mistakes_and_inspect_do_not_wait_for_torch(haze_file, scenes):
    lines = [
        ["inspect", str(haze_file)],
        ["generate", "nowhere", "a.h5"],
        ["generate", str(scenes), "a.h5", "--tile", "0"],
        ["despeckle", str(scenes), "out", "--window", "100001"],
        ["haze", str(scenes), "out", "--blur", "1e6"],
        ["fit", "nowhere", str(scenes), "a.toml"],
        ["verify", "nowhere.h5"],
    ]
    code = f"""
import sys
from hazegen.cli import main
for line in {lines}:
    try:
        main(line)
    except SystemExit as stop:
        assert (stop.code or 0) == 2 * (line[0] != "inspect") and "torch" not in sys.modules, line
"""
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr


@pytest.mark.slow
def test_a_run_says_what_disk_it_needs_and_refuses_too_little(scenes, tmp_path, run, monkeypatch):
    options = ["--samples", 40, "--tile", 64, "--workers", 1]
    printed = run("generate", scenes, tmp_path / "a.h5", *options)
    stated = float(printed.split("takes about ")[1].split(" MB")[0])
    assert stated == pytest.approx((tmp_path / "a.h5").stat().st_size / 1e6, rel=0.15)
    usage = shutil.disk_usage(tmp_path)._replace(free=2_000_000)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    assert "has 2.0 MB free" in run("generate", scenes, tmp_path / "b.h5", *options, status=2)
    assert [path.name for path in tmp_path.iterdir()] == ["a.h5"]


def test_an_index_of_many_shards_says_so(scenes, tmp_path, monkeypatch):
    monkeypatch.setattr(preflight, "open_file_limit", lambda: 40)
    said, recipe = [], D.Recipe(keep_shards=True, shard_size=1, **SMALL)
    notes = D.generate(scenes, tmp_path / "a.h5", recipe, announce=said.append).notes
    assert "ulimit -n 44" in said[-1] and said[-1] in notes


def test_a_mount_without_locks_works(scenes, tmp_path, monkeypatch):
    class NoLocks(h5py.File):
        def __init__(self, name, mode="r", **options):
            if (
                mode == "r"
                and isinstance(name, os.PathLike)
                and options.get("locking") is not False
            ):
                raise OSError(errno.ENOLCK, "Unable to open file (unable to lock file)")
            super().__init__(name, mode, **options)

    def refuse(lock, *arguments, **options):
        raise filelock.Timeout(lock.lock_file)

    monkeypatch.setattr(h5py, "File", NoLocks)
    monkeypatch.setattr(filelock.FileLock, "acquire", refuse)
    with pytest.warns(HazegenWarning, match="no file locks"):
        D.generate(scenes, tmp_path / "a.h5", D.Recipe(**SMALL))
    assert D.verify(tmp_path / "a.h5") == []


def test_a_refused_descriptor_is_not_called_damage(haze_file, monkeypatch):
    def refuse(*arguments, **options):
        raise OSError(errno.EMFILE, "Unable to open file")

    monkeypatch.setattr(h5py, "File", refuse)
    with pytest.raises(DatasetError, match=r"Too many open files.*ulimit"):
        D.HDF5Pairs(haze_file)


def test_a_deserted_cluster_is_told_of_and_given_up(monkeypatch):
    class Deserted:
        def submit(self, task):
            return Future()

    monkeypatch.setattr(runners, "_POLL_SECONDS", 0.01)
    monkeypatch.setattr(runners, "_CLUSTER_WAIT_SECONDS", 0.03)
    runner = runners.Runner(lambda *progress: None, Deserted(), lambda: 0)
    with pytest.warns(HazegenWarning, match="no workers"), pytest.raises(RunError):
        runner.map("Waiting", int, [()])


def test_windows_gets_no_more_workers_than_it_takes(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(runners, "sys", type("Windows", (), {"platform": "win32"}))
        with runners.local_runner(100, print) as runner:
            assert runner.workers() == 61


def version_1(folder, quota):
    return {f"cpu/{folder}/cpu.cfs_quota_us": quota, f"cpu/{folder}/cpu.cfs_period_us": "100000"}


CGROUPS = {
    "docker --cpus 2.5": ("0::/", {"cpu.max": "250000 100000"}, 3),
    "a tenth of a core": ("0::/", {"cpu.max": "10000 100000"}, 1),
    "no quota": ("0::/", {"cpu.max": "max 100000"}, 64),
    "more than the cores": ("0::/", {"cpu.max": "9000000 100000"}, 64),
    "a parent's quota": (
        "0::/pod/a:b",
        {"pod/cpu.max": "200000 50000", "pod/a:b/cpu.max": "800000 100000"},
        4,
    ),
    "version 1, mounted as the root": ("3:cpu,cpuacct:/docker/f00", version_1(".", "200000"), 2),
    "version 1, nested": (
        "4:cpuset:/other\n3:cpu:/job\n0::/",
        version_1("job", "500000") | version_1(".", "-1") | version_1("other", "100000"),
        5,
    ),
    "an empty file": ("0::/", {"cpu.max": ""}, 64),
    "no Linux": (None, {}, 64),
}


@pytest.mark.skipif(sys.platform == "win32", reason="a name of a folder has a colon")
@pytest.mark.parametrize("groups, files, expected", CGROUPS.values(), ids=CGROUPS)
def test_a_cpu_quota_limits_the_cores(groups, files, expected, tmp_path, monkeypatch):
    for name, text in (files | ({"own": groups} if groups else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    monkeypatch.setattr(cores, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(cores, "_CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: range(64), raising=False)
    assert cores.usable_cores() == expected


def last_error_under_spawn(folder, work):
    script = folder / "script.py"
    script.write_text(
        "import os, signal, types\n"
        "from hazegen import datasets as D\n"
        "from hazegen.generation import runners\n"
        "runners.sys = types.SimpleNamespace(platform='darwin')\n" + work
    )
    run = subprocess.run([sys.executable, script], capture_output=True, text=True, cwd=folder)
    return run.stderr.splitlines()[-1]


@pytest.mark.slow
def test_a_script_without_a_main_guard_is_told_so(scenes, tmp_path):
    work = f"D.generate({str(scenes)!r}, 'a.h5', D.Recipe(**{SMALL}), workers=2)"
    error = last_error_under_spawn(tmp_path, work)
    assert 'if __name__ == "__main__":' in error
    assert "memory" not in error and "resume" not in error


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
@pytest.mark.parametrize("on_import", ["pass", "signal.raise_signal(signal.SIGKILL)"])
def test_a_spawned_worker_that_dies_is_not_blamed_on_the_script(on_import, tmp_path):
    work = f"""
if __name__ == "__main__":
    with runners.local_runner(2, print) as runner:
        runner.map("Dying", os._exit, [(1,)])
else:
    {on_import}
"""
    assert "lack of memory" in last_error_under_spawn(tmp_path, work)


@pytest.mark.parametrize("platform, accepts", [("darwin", False), ("linux", True), ("win32", True)])
def test_only_a_mac_refuses_a_torch_whose_mps_lacks_operators(platform, accepts):
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))
    bounds = [
        each.specifier
        for each in map(Requirement, project["project"]["dependencies"])
        if each.name == "torch"
        and (each.marker is None or each.marker.evaluate({"sys_platform": platform}))
    ]
    assert all("2.13.0" in bound for bound in bounds)
    for version in ("2.6.0", "2.12.1"):
        assert all(version in bound for bound in bounds) == accepts


@pytest.mark.parametrize(
    "transform",
    [
        T.RandomHaze(level="dense"),
        T.RandomCloud(level="thin"),
        *(T.Despeckle(method=name) for name in METHODS),
    ],
    ids=repr,
)
def test_accelerators_have_every_operator(transform, monkeypatch):
    """MPS lacks take, and deterministic CUDA refuses a median along an axis."""
    seen = set()

    class Recorder(TorchDispatchMode):
        def __torch_dispatch__(self, operator, types, arguments=(), options=None):
            seen.add(str(operator))
            return operator(*arguments, **(options or {}))

    image = torch.rand(1, 3, 40, 40) + 0.1
    on_cpu = transform(image) if isinstance(transform, T.Despeckle) else None
    for name, module in list(sys.modules.items()):
        if name.startswith("hazegen") and "can_inspect" in vars(module):
            monkeypatch.setattr(module, "can_inspect", lambda tensor: False)
    with Recorder():
        result = transform(image)
    assert seen and not seen & {"aten.take.default", "aten.median.dim", "aten.nanmedian.dim"}
    if on_cpu is not None:
        torch.testing.assert_close(result, on_cpu, rtol=2e-3, atol=1e-4)


@pytest.mark.slow
def test_forked_workers_survive_gdals_threads(tmp_path):
    code = f"""
import torch
from hazegen import datasets as D, io
io.write_image(r"{tmp_path / "a.tif"}", torch.rand(3, 600, 600))
tiles = D.ImageTiles(r"{tmp_path / "a.tif"}", tile=300)
first = tiles[0]
assert torch.equal(list(torch.utils.data.DataLoader(tiles, num_workers=1, timeout=30))[0][0], first)
"""
    subprocess.run(
        [sys.executable, "-c", code], env=os.environ | {"GDAL_NUM_THREADS": "2"}, check=True
    )


def test_values_take_any_case_and_switches_show_no_type(run):
    assert D.Recipe(degradation="Speckle", domain="dB").domain == "db"
    assert D.Recipe(levels="Thin,MODERATE").levels == ("thin", "moderate")
    assert "<bool>" not in run("--help") + run("generate", "--help")
