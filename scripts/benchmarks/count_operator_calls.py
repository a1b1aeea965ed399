"""Count the operator calls with which an accelerator solves haze for a level.

python scripts/benchmarks/count_operator_calls.py CLEAR_FOLDER

No accelerator is needed, as the stand-in device of the tests runs the same code. With PYTHONPATH
set to another checkout, this counts the calls of that one.
"""

import sys
from pathlib import Path
from statistics import fmean

import torch
from timing import print_heading, print_row

from hazegen import datasets as D
from hazegen import transforms as T

sys.path.append(str(Path(__file__).parents[2] / "tests"))
from stand_in_device import stand_in_device

LEVELS = ("thin", "moderate", "dense")
TILES = 64
BATCH_SIZES = (1, 4, 16)


def counted(haze: T.Degradation, batch: torch.Tensor) -> int:
    with stand_in_device() as stand_in:
        haze(batch.to(stand_in.device), generator=torch.default_generator)
    return stand_in.calls.total()


if __name__ == "__main__":
    torch.manual_seed(0)
    source = D.ImageTiles(sys.argv[1], tile=256)
    tiles = torch.stack([source[row] for row in torch.randperm(len(source))[:TILES].tolist()])
    print_heading("Transform", *(f"Batches of {size}" for size in BATCH_SIZES))
    for kind in (T.RandomHaze, T.RandomCloud):
        haze = kind(level=LEVELS)
        means = [fmean(counted(haze, batch) for batch in tiles.split(n)) for n in BATCH_SIZES]
        print_row(kind.__name__, *(f"{mean:,.0f}" for mean in means))
