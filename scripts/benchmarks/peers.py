"""Other libraries' haze, with their defaults. They come with the `bench` extra."""

import os
import random
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

Degrade = Callable[[Tensor], Tensor]


def random_fog(seed: int = 0) -> Degrade:
    os.environ["NO_ALBUMENTATIONS_UPDATE"] = "1"
    import albumentations

    fog = albumentations.Compose([albumentations.RandomFog(p=1)], seed=seed)

    def degrade(image: Tensor) -> Tensor:
        picture = (image * 255).round().byte().permute(1, 2, 0).contiguous().numpy()
        return torch.from_numpy(fog(image=picture)["image"]).permute(2, 0, 1) / 255

    return degrade


def satellite_clouds(seed: int = 0) -> Degrade:
    from satellite_cloud_generator import add_cloud

    for seed_all in (random.seed, np.random.seed, torch.manual_seed):
        seed_all(seed)
    return lambda image: add_cloud(image.clone()).reshape(image.shape).float()
