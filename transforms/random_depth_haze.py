"""RandomDepthHaze: the paper's two baselines, and a depth map."""

import torch
from _sheet import save

from hazegen import datasets as D
from hazegen import transforms as T

torch.manual_seed(0)
clean = D.synthetic_landscape(256, seed=2).rgb
metres = torch.linspace(3000, 100, 256)[:, None].expand(256, 256)
panels = {
    "clean (synthetic)": clean,
    "zhu": T.RandomDepthHaze(depth="zhu")(clean),
    "ngo": T.RandomDepthHaze(depth="ngo")(clean),
    "a depth map": T.RandomDepthHaze(depth=metres, density=5e-4)(clean),
}
save("depth-haze", panels)
