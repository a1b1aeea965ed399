"""Helpers that tests in several folders share."""

import torch
from torch._subclasses.fake_tensor import FakeTensorMode


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def assert_stays_on_gpu(function, shape=(2, 3, 33, 40)):
    """Run on a simulated CUDA tensor, where a misplaced tensor or a host sync raises."""
    with FakeTensorMode():
        result = function(torch.empty(shape, device="cuda"))
    assert result.device.type == "cuda"
