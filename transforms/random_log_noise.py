"""RandomLogNoise: Gaussian noise in the log, with salt and pepper."""

import torch
from _sheet import save

from hazegen import datasets as D
from hazegen import transforms as T

torch.manual_seed(0)
clean = D.synthetic_landscape(256, seed=3).reflectivity
panels = {"clean (synthetic)": clean}
for share in (0, 0.02, 0.1):
    panels[f"outliers={share}"] = T.RandomLogNoise(sigma=0.3, outliers=share)(clean)
save("log-noise", panels)
