"""RandomCirrusHaze. Streaks stand in for a real band, such as Landsat's B9."""

import torch
from _sheet import save

from hazegen import datasets as D
from hazegen import functional as F
from hazegen import transforms as T

torch.manual_seed(0)
clean = D.synthetic_landscape(256, seed=3).rgb
cirrus = F.haze_field((1, 2048, 512), factor=1.4)[:, ::4]
panels = {"clean (synthetic)": clean}
for weight in (0.3, 0.6, 0.9):
    panels[f"density={weight}"] = T.RandomCirrusHaze(cirrus, density=weight)(clean)
save("cirrus-haze", panels)
