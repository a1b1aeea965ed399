"""Add up the most memory that the tensors of `despeckle` hold at once on an accelerator.

python scripts/benchmarks/measure_despeckle_memory.py

No accelerator is needed: tensors without values take the same path. The workspaces of a real
device's libraries, and what its allocator keeps in reserve, come on top.
"""

import sys
from pathlib import Path

import torch
from timing import print_heading, print_row

from hazegen import functional as F

sys.path.append(str(Path(__file__).parents[2] / "tests"))
from stand_in_device import stand_in_device

# Accounting for the patch regression takes minutes, so the largest batches leave it out. It works
# on one piece at a time, and the second row has the largest piece that there is.
BATCHES = [
    ((32, 2, 512, 512), torch.float32, True),
    ((1, 1, 2048, 2048), torch.float32, True),
    ((4096, 1, 32, 32), torch.float32, False),
    ((1, 1, 8192, 8192), torch.float32, False),
    ((1, 1, 8192, 8192), torch.float16, False),
]

if __name__ == "__main__":
    print_heading("Batch", "Type", "`patches`", "Its MiB", "Peak, GiB", "Peak over batch")
    for shape, dtype, patches in BATCHES:
        with stand_in_device() as stand_in:
            batch = stand_in.without_values(shape, dtype)
            F.despeckle(batch, patches=patches)
        peak = stand_in.peak_bytes
        size = " x ".join(map(str, shape))
        figures = batch.nbytes >> 20, f"{peak / 2**30:.2f}", f"{peak / batch.nbytes:.1f}"
        print_row(size, dtype, patches, *figures)
