"""KorniaAugmentation: geometry first, then haze, so that the target stays clean."""

import kornia.augmentation as K
import torch
from _sheet import save

from hazegen import datasets as D
from hazegen import transforms as T

torch.manual_seed(0)
geometry = K.AugmentationSequential(K.RandomCrop((160, 160)), K.RandomHorizontalFlip())
haze = K.AugmentationSequential(T.KorniaAugmentation(T.RandomHaze(density=(0.3, 1))))
clean = geometry(D.synthetic_landscape(256, seed=1).rgb.repeat(2, 1, 1, 1))
hazy = haze(clean)
save("kornia", {"target 1": clean[0], "input 1": hazy[0], "target 2": clean[1], "input 2": hazy[1]})
