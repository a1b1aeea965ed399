"""RandomHaze: the three levels, and the options beyond the paper."""

import torch
from _sheet import save

from hazegen import datasets as D
from hazegen import transforms as T

torch.manual_seed(0)
clean = D.synthetic_landscape(256, seed=0).rgb
panels = {"clean (synthetic)": clean}
for level in ("thin", "moderate", "dense"):
    hazy, record = T.RandomHaze(level=level).degrade(clean)
    panels[f"{level}, HDE {record['hde']:.3f}"] = hazy
save("haze-levels", panels)

clouds = T.RandomHaze(
    density=5, cloud_size=50, clear_fraction=0.6, shadow=0.6, blur=1.5, cloud_mask=True
)
cloudy, record = clouds.degrade(clean)
colours = torch.tensor([[0.2, 0.5, 0.2], [0.6, 0.8, 1.0], [1.0, 1.0, 1.0], [0.1, 0.1, 0.1]])
panels = {
    "factor=1.2": T.RandomHaze(density=1, factor=1.2)(clean),
    'wavelengths="rgb"': T.RandomHaze(density=0.4, wavelengths="rgb", periodic=False)(clean),
    "patchy cloud with shadows": cloudy,
    "its cloud_mask": colours[record["cloud_mask"].long()].permute(2, 0, 1),
}
save("haze-options", panels)
