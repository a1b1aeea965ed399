"""One rank of a two-process job, which reports the samples that it sees."""

import json
import os
import sys
from pathlib import Path

import torch
from torch import distributed
from torch.utils.data import DataLoader, DistributedSampler

from hazegen import datasets as D
from hazegen import transforms as T


def seen_in(epoch, stored_path):
    images = torch.zeros(8, 3, 16, 16)
    seeded = D.PairedDataset(images, T.RandomHaze(), seed=1)
    seeded.set_epoch(epoch)
    stored, seen = D.HDF5Pairs(stored_path), {}
    for kind, pairs, sampler in (
        ("on the fly", seeded, DistributedSampler(seeded)),
        ("stored", stored, D.LevelBalancedSampler(stored)),
    ):
        sampler.set_epoch(epoch)
        seen[kind] = [b["degraded"].sum().item() for b in DataLoader(pairs, sampler=sampler)]
    # Both ranks have one seed and read the same items, so only the rank can tell them apart.
    torch.manual_seed(epoch)
    fresh = D.PairedDataset(images, T.RandomHaze(), fresh=True)
    seen["fresh"] = [b["degraded"].sum().item() for b in DataLoader(fresh)]
    gathered = [None, None]
    distributed.all_gather_object(gathered, seen)
    return gathered


if __name__ == "__main__":
    rank, folder = int(sys.argv[1]), Path(sys.argv[2])
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    distributed.init_process_group("gloo", (folder / "store").as_uri(), rank=rank, world_size=2)
    runs = [seen_in(epoch, sys.argv[3]) for epoch in (0, 0, 1)]
    if rank == 0:
        (folder / "seen.json").write_text(json.dumps(runs))
    distributed.barrier()
    os._exit(0)  # Tearing down gloo can hang on torch 2.6.
