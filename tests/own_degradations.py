"""Degradations as a user would write them, where workers can import them."""

import random

import numpy as np
import torch

from hazegen import transforms as T


class RandomStripes(T.Degradation):
    """A push-broom sensor's uneven detectors."""

    def __init__(self, strength=0.1, **options):
        super().__init__(**options)
        self.strength = strength

    def draw(self, batch, generator):
        noise = torch.randn(len(batch), batch.shape[-1], generator=generator)
        return {"gains": 1 + self.strength * noise}

    def render(self, batch, record):
        return batch * record["gains"][:, None, None]


class OwnGenerator(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.generator = torch.Generator().manual_seed(0)

    def forward(self, image):
        return image + torch.rand((), generator=self.generator)


def three_generators(image):
    return image + 0.1 * (torch.rand(()) + np.random.rand() + random.random())


class RefusesToLoad:
    def __call__(self, image):
        return image / 2

    def __reduce__(self):
        return __import__, ("a_module_that_workers_lack",)
