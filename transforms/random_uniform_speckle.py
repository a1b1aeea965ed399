"""RandomUniformSpeckle: Lim's model."""

import torch
from _sheet import save

from hazegen import datasets as D
from hazegen import transforms as T

torch.manual_seed(0)
clean = D.synthetic_landscape(256, seed=2).reflectivity
panels = {"clean (synthetic)": clean}
for variance in (0.05, 0.1, 0.3):
    panels[f"variance={variance}"] = T.RandomUniformSpeckle(variance=variance)(clean)
save("uniform-speckle", panels)
