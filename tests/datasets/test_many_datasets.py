"""A Dataset takes no file descriptor of its own, so one for each scene is no trouble."""

import copy
import os
import pickle
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.utils.data import ConcatDataset, DataLoader

from hazegen import datasets as D
from hazegen import transforms as T
from hazegen._core.warning import collected_warnings, silenced_warnings, warn
from hazegen.datasets._workers import open_files
from support import write_geotiff

IMAGES = torch.full((1, 3, 4, 4), 0.3)
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it counts descriptors in /proc")


def descriptors():
    return len(list(Path(f"/proc/{os.getpid()}/fd").iterdir()))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:This PairedDataset is giving the same samples again")
@pytest.mark.parametrize("method", ["fork", "spawn", "forkserver"])
def test_a_thousand_datasets_each_pass_their_own_epoch_to_a_running_worker(method):
    if method not in torch.multiprocessing.get_all_start_methods():
        pytest.skip(f"this system cannot {method}")
    haze = T.RandomHaze()
    parts = [D.PairedDataset(IMAGES, haze, fields=[]) for _ in range(1000)]
    loader = DataLoader(
        ConcatDataset(parts),
        2,
        sampler=[0, 999],
        num_workers=1,
        persistent_workers=True,
        multiprocessing_context=method,
    )
    (before,) = loader
    parts[999].set_epoch(1)
    (after,) = loader
    assert torch.equal(before["degraded"][0], after["degraded"][0])
    assert not torch.equal(before["degraded"][1], after["degraded"][1])
    assert torch.equal(after["degraded"][1], parts[999][0]["degraded"])


@on_linux
def test_datasets_and_their_copies_open_no_descriptors():
    first = D.PairedDataset(IMAGES, T.RandomHaze())
    before = descriptors()
    kept = [copy.deepcopy(first) for _ in range(100)]
    kept += [D.PairedDataset(IMAGES, first.degradation) for _ in range(100)]
    assert descriptors() <= before


@on_linux
def test_the_files_of_many_datasets_are_closed_and_opened_again(tmp_path, monkeypatch):
    monkeypatch.setattr(open_files, "_allowance", lambda: 5)
    path = write_geotiff(tmp_path / "a.tif", np.full((3, 8, 8), 51, "uint8"))
    joined = ConcatDataset([D.ImageTiles(path, tile=8) for _ in range(20)])
    before = descriptors()
    assert all(joined[index % 20].mean() == pytest.approx(0.2) for index in range(40))
    assert descriptors() <= before + 5


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_keeps_the_epoch_and_then_goes_its_own_way(duplicate):
    pairs = D.PairedDataset(IMAGES, T.RandomHaze())
    pairs.set_epoch(3)
    third, other = pairs[0]["degraded"], duplicate(pairs)
    pairs.set_epoch(4)
    assert torch.equal(other[0]["degraded"], third)
    assert not torch.equal(pairs[0]["degraded"], third)


def test_each_thread_collects_its_own_warnings_while_another_silences_its():
    together, found = threading.Barrier(3), {}

    def work(name, context):
        with context() as messages:
            together.wait()
            warn(name)
            together.wait()
        found[name] = messages

    contexts = {"a": collected_warnings, "b": collected_warnings, "c": silenced_warnings}
    threads = [threading.Thread(target=work, args=each) for each in contexts.items()]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert found == {"a": ["a"], "b": ["b"], "c": None}
