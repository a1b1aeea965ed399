"""Boxes and points that are plain tensors move with the geometry, or are refused."""

import numpy as np
import pytest
import torch
from torchvision import tv_tensors
from torchvision.transforms import v2

from hazegen import datasets as D
from hazegen import transforms as T
from hazegen.errors import InputError
from support import seeded

IMAGE = torch.rand(3, 32, 40, generator=seeded(0))
BOXES = torch.tensor([[4.0, 10, 14, 20], [30, 2, 38, 6]])
FLIPPED = torch.tensor([[26.0, 10, 36, 20], [2, 2, 10, 6]])
CORNERS = torch.tensor([[4.0, 10, 14, 8, 17, 20, 5, 23]])
FLIP = v2.RandomHorizontalFlip(1)
needs_points = pytest.mark.skipif(not hasattr(tv_tensors, "KeyPoints"), reason="old torchvision")


def moved(geometry, **fields):
    return D.PairedDataset([{"image": IMAGE, **fields}], T.RandomHaze(), geometry=geometry)[0]


@pytest.mark.parametrize("name", ["bbox_xyxy", "boxes"])
@pytest.mark.parametrize("given", [BOXES, BOXES.long(), BOXES.int().numpy(), BOXES.tolist()])
def test_boxes_move_and_keep_their_type(name, given):
    result = moved(FLIP, target={name: given})["target"][name]
    assert type(result) is type(given)
    assert getattr(result, "dtype", None) == getattr(given, "dtype", None)
    np.testing.assert_array_equal(result, FLIPPED)
    np.testing.assert_array_equal(given, BOXES)


def test_boxes_move_as_typed_ones_do():
    typed = tv_tensors.BoundingBoxes(BOXES, format="XYXY", canvas_size=(32, 40))
    geometry = v2.Compose([v2.RandomRotation(30), v2.RandomResizedCrop(24)])
    sample = moved(geometry, bbox_xyxy=BOXES, typed=typed)
    assert torch.equal(sample["bbox_xyxy"], sample["typed"])


def test_boxes_outside_a_crop_can_be_removed_with_their_labels():
    geometry = v2.Compose([v2.CenterCrop(16), v2.SanitizeBoundingBoxes()])
    sample = moved(geometry, boxes=BOXES, labels=torch.tensor([7, 8]))
    assert sample["boxes"].tolist() == [[0, 2, 2, 12]]
    assert sample["labels"].tolist() == [7]


@needs_points
@pytest.mark.parametrize("name, shape", [("bbox", (1, 8)), ("bbox_xyxy", (1, 4, 2))])
def test_the_corners_of_oriented_boxes_move_unclipped(name, shape):
    geometry = v2.Compose([FLIP, v2.Resize((64, 40)), v2.CenterCrop((64, 20))])
    result = moved(geometry, **{name: CORNERS.view(shape)})[name]
    assert torch.equal(result, torch.tensor([26.0, 20, 16, 16, 13, 40, 25, 46]).view(shape))


@needs_points
def test_oriented_boxes_are_not_removed_as_empty():
    with pytest.raises(InputError, match="SanitizeBoundingBoxes"):
        moved(v2.SanitizeBoundingBoxes(labels_getter=None), bbox=CORNERS)


@needs_points
def test_a_keypoint_stays_on_its_pixel():
    sample = moved(v2.Compose([FLIP, v2.CenterCrop(24)]), keypoints=torch.tensor([[[15, 9]]]))
    x, y = sample["keypoints"][0, 0]
    assert torch.equal(sample["clean"][:, y, x], IMAGE[:, 9, 15])


@pytest.mark.parametrize(
    "fields",
    [
        {"bbox": BOXES},
        {"gt_bboxes": BOXES.tolist()},
        {"boxes": BOXES / 40},
        {"boxes": torch.tensor([[30.0, 2, 8, 4]])},
        {"keypoints": torch.tensor([[[15.0, 9, 1]]])},
    ],
)
def test_an_uncertain_format_is_refused_if_the_image_moves(fields):
    with pytest.raises(InputError, match=r"not certain.*tv_tensors\.BoundingBoxes"):
        moved(FLIP, **fields)
    assert fields.keys() <= moved(v2.ColorJitter(0.5), **fields).keys()
    without = D.PairedDataset([{"image": IMAGE, **fields}], "natural", geometry=FLIP, fields=[])
    assert torch.equal(without[0]["clean"], IMAGE.flip(-1))


def test_a_transform_of_one_image_is_refused():
    with pytest.raises(InputError, match=r"'bbox_xyxy'.*Use a torchvision v2"):
        moved(lambda image: image.flip(-1), bbox_xyxy=BOXES)


def test_albumentations_moves_only_the_boxes_that_it_is_set_up_for():
    A = pytest.importorskip("albumentations")
    geometry = A.Compose([A.HorizontalFlip(p=1)], A.BboxParams("pascal_voc", label_fields=[]))
    np.testing.assert_allclose(moved(geometry, bboxes=BOXES)["bboxes"], FLIPPED, atol=1e-4)
    with pytest.raises(InputError, match="bbox_params"):
        moved(A.Compose([A.HorizontalFlip(p=1)]), bboxes=BOXES)


def test_a_function_of_the_sample_may_move_the_boxes_itself():
    def flip(sample):
        image, fields = FLIP(sample)
        return image, fields | {"boxes": FLIPPED}

    assert torch.equal(moved(flip, boxes=BOXES)["boxes"], FLIPPED)
    with pytest.warns(UserWarning, match="'bbox_xyxy'"):
        moved(flip, bbox_xyxy=BOXES)


def test_one_row_may_be_bounds_on_the_ground():
    bounds = [11.2, 48.1, 11.3, 48.2]
    with pytest.warns(UserWarning, match="'bbox'"):
        assert moved(FLIP, bbox=bounds)["bbox"] == bounds


def test_empty_boxes_and_other_fields_stay_as_they_are():
    fields = {
        "bbox_xyxy": torch.empty(0),
        "boxes": torch.empty(0, 4),
        "bbox": torch.empty(0, 8),
        "num_boxes": torch.tensor([2]),
        "box_labels": torch.tensor([1, 2, 3, 4]),
    }
    sample = moved(FLIP, **fields)
    assert all(torch.equal(sample[name], value) for name, value in fields.items())
