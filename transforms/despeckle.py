"""Despeckle: three methods on two-look speckle."""

import torch
from _sheet import save

from hazegen import datasets as D
from hazegen import transforms as T

torch.manual_seed(0)
speckled = T.RandomSpeckle(looks=2)(D.synthetic_landscape(256, seed=0).reflectivity)
panels = {"2 looks (synthetic)": speckled}
for method in ("lee", "wavelet", "auto"):
    panels[method] = T.Despeckle(method=method, looks=2)(speckled)
save("despeckle", panels)
