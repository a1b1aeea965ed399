import os
import subprocess
import sys
from functools import partial
from unittest import mock

import numba
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from hazegen import metrics
from hazegen._core.fused import _HAS_WARNED, load_kernels
from hazegen._core.warning import silenced_warnings
from hazegen.errors import HazegenWarning
from hazegen.metrics import fused, kernel
from support import clear_scene, seeded


@given(
    height=st.integers(4, 70),
    width=st.integers(4, 70),
    bands=st.sampled_from([1, 3]),
    gamma=st.sampled_from([1, 2.2]),
    missing=st.sampled_from([0, 0.05, 0.9, 1]),
    noise=st.sampled_from([0, 0.3]),
)
def test_the_kernel_gives_what_the_torch_code_defines(height, width, bands, gamma, missing, noise):
    image = clear_scene()[:bands, :height, :width]
    image = image + noise * torch.randn(image.shape, generator=seeded())
    image = image.masked_fill(torch.rand(height, width, generator=seeded(1)) < missing, torch.nan)
    assert fused.can_fuse(image)
    defined = metrics.hde(image.clone().requires_grad_(), gamma=gamma).detach()
    torch.testing.assert_close(
        metrics.hde(image, gamma=gamma), defined, atol=1e-5, rtol=0, equal_nan=True
    )


@pytest.mark.slow
def test_scores_need_no_compiler():
    code = (
        "import sys; sys.modules['numba'] = None; import torch; from hazegen import metrics; "
        "print(metrics.hde(torch.linspace(0, 1, 768).view(3, 16, 16)).item())"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], env=os.environ)
    expected = metrics.hde(torch.linspace(0, 1, 768).view(3, 16, 16)).item()
    assert float(printed) == pytest.approx(expected, abs=1e-6)


def test_a_damaged_cache_is_rebuilt(tmp_path, monkeypatch):
    # Stand-ins, since the kernels take many seconds to compile.
    def transmission(value):
        return value

    monkeypatch.setattr(kernel, "SIGNATURES", {transmission: "f4(f4)"})
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    load = partial(load_kernels.__wrapped__, kernel.__name__)
    load()
    for pattern in ("*.nbi", "*.nbc"):
        for path in tmp_path.rglob(pattern):
            path.write_bytes(path.read_bytes()[:50])
        assert not load().transmission.stats.cache_hits
        assert load().transmission.stats.cache_hits


@pytest.mark.parametrize("step", ["_CacheLocator.ensure_cache_path", "IndexDataCacheFile.save"])
def test_one_warning_says_that_the_kernels_cannot_be_cached(step, tmp_path, monkeypatch):
    def transmission(value):
        return 2 * value

    monkeypatch.setattr(kernel, "SIGNATURES", {transmission: "f4(f4)"})
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    # Either no folder can be made, or the disk is full.
    monkeypatch.setattr(f"numba.core.caching.{step}", mock.Mock(side_effect=OSError))
    load = partial(load_kernels.__wrapped__, kernel.__name__)
    with mock.patch.dict(os.environ):
        os.environ.pop(_HAS_WARNED, None)
        with pytest.warns(HazegenWarning, match="Set NUMBA_CACHE_DIR") as caught:
            with silenced_warnings():  # As in a Dataset's trial of its transform.
                assert load().transmission(3) == 6
            assert len(caught) == 1
            load()
    assert len(caught) == 1
    assert str(tmp_path) in str(caught[0].message)
