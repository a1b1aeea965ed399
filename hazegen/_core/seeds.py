"""What makes a sample the same in every process."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch


def derive_seed(*keys: int) -> int:
    """A seed that fits int64, and is unrelated to that of any other keys."""
    # Fixed-width words: SeedSequence alone takes (2**32, 0) and (0, 1) for the same.
    words = np.array([len(keys), *(key % 2**64 for key in keys)], "<u8").view("<u4")
    return int(np.random.SeedSequence(words).generate_state(1, np.uint64)[0]) >> 1


@contextmanager
def one_thread() -> Iterator[None]:
    """Sums are rounded differently for each thread count, and workers have one thread."""
    threads = torch.get_num_threads()
    if threads > 1:
        torch.set_num_threads(1)
    try:
        yield
    finally:
        if threads > 1:
            torch.set_num_threads(threads)
