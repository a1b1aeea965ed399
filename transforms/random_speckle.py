"""RandomSpeckle: looks and correlation."""

import torch
from _sheet import save

from hazegen import datasets as D
from hazegen import transforms as T

torch.manual_seed(0)
clean = D.synthetic_landscape(256, seed=0).reflectivity
panels = {
    "clean (synthetic)": clean,
    "looks=4": T.RandomSpeckle(looks=4)(clean),
    "looks=1": T.RandomSpeckle(looks=1)(clean),
    "looks=1, correlation=0.7": T.RandomSpeckle(looks=1, correlation=0.7)(clean),
}
save("speckle", panels)
