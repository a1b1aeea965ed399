"""Seeds the tests and the docstring examples alike, so that neither depends on their order."""

import pytest
import torch


@pytest.fixture(autouse=True)
def seeded_global_generator():
    torch.manual_seed(0)
