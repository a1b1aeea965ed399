import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from scipy import ndimage
from skimage.measure import find_contours
from skimage.segmentation import find_boundaries

from hazegen.analysis import detect_water, mask_edges, trace_waterline
from hazegen.errors import InputError
from support import assert_stays_on_gpu

masks = arrays(bool, array_shapes(min_dims=2, max_dims=2, max_side=12), fill=st.nothing())


def exactly(water, nodata=None):
    image = torch.where(torch.as_tensor(water), 1.0, 9.0)
    if nodata is not None:
        image[nodata] = math.nan
    return detect_water(image, threshold=3, multilook=1, window=1, min_area=0)


def length(lines):
    return sum(np.linalg.norm(np.diff(line, axis=0), axis=1).sum() for line in lines)


@given(masks)
def test_homogeneity_matches_scikit_image(mask):
    edges = mask_edges(torch.from_numpy(mask), operator="homogeneity")
    assert np.array_equal(edges, find_boundaries(mask, connectivity=2, mode="thick"))


@given(masks)
def test_difference_follows_its_definition(mask):
    expected = ndimage.generic_filter(
        mask.astype(float),
        lambda window: (np.abs(window - window[::-1]) == 1).any(),
        size=3,
        mode="constant",
        cval=np.nan,
    )
    assert np.array_equal(mask_edges(torch.from_numpy(mask)), expected)


def test_edges_are_batched_and_stay_on_the_device():
    batch = torch.rand(2, 3, 9, 7) > 0.8
    assert torch.equal(mask_edges(batch)[1, 2], mask_edges(batch[1, 2]))
    assert_stays_on_gpu(lambda image: mask_edges(image > 0, valid=image.isfinite()))


def test_bad_masks():
    with pytest.raises(InputError, match="boolean"):
        mask_edges(torch.zeros(4, 4))
    with pytest.raises(InputError, match="valid is"):
        mask_edges(torch.zeros(4, 4).bool(), valid=torch.ones(4, 5).bool())


@given(masks)
def test_traced_rings_match_scikit_image(mask):
    water = np.pad(mask, 1)
    lines = trace_waterline(exactly(water))
    expected = find_contours(water.astype(float), 0.5, fully_connected="high")
    assert len(lines) == len(expected)
    assert length(lines) == pytest.approx(length(expected))
    assert all(np.array_equal(line[0], line[-1]) for line in lines)
    corners = {(x + 0.5, y + 0.5) for ring in expected for y, x in ring}
    assert {(x, y) for line in lines for x, y in line} <= corners


def test_lines_break_at_nodata_and_reach_the_border():
    water = np.zeros((20, 30), bool)
    water[:, :8] = True
    lines = trace_waterline(exactly(water, nodata=np.s_[5:8]))
    assert [sorted(line.tolist()) for line in lines] == [[[8, 8.5], [8, 20]], [[8, 0], [8, 4.5]]]


@pytest.mark.parametrize("wet", [True, False])
def test_a_scene_of_one_kind_has_no_line(wet):
    result = exactly(np.full((9, 9), wet), nodata=np.s_[3:5, 3:5])
    assert trace_waterline(result) == [] and not result.line.any()
