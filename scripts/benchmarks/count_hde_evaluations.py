"""Count the HDE evaluations that level-targeted haze takes, the clean image's included.

python scripts/benchmarks/count_hde_evaluations.py CLEAR_FOLDER
"""

import sys
from unittest import mock

import torch
from timing import print_heading, print_row

from hazegen import datasets as D
from hazegen import metrics
from hazegen import transforms as T

if __name__ == "__main__":
    torch.manual_seed(0)
    tiles = D.ImageTiles(sys.argv[1], tile=256)
    print_heading("Level", "Evaluations a sample", "Tiles in the level")
    for number, level in list(enumerate(metrics.HAZE_LEVELS))[1:]:
        haze = T.RandomHaze(level=level)
        with mock.patch.object(metrics, "hde", wraps=metrics.hde) as counted:
            reached = sum(int(haze.degrade(tile).record["level"]) == number for tile in tiles)
        print_row(level, f"{counted.call_count / len(tiles):.2f}", f"{reached} of {len(tiles)}")
