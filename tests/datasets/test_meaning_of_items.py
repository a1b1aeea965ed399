"""What pixels mean reaches the degradation through any wrapper, and from bare tensors."""

import copy
import pickle
import warnings
from functools import cache

import numpy as np
import pytest
import torch
from torchvision import tv_tensors
from torchvision.transforms import v2

from hazegen import datasets as D
from hazegen import transforms as T
from hazegen.errors import HazegenWarning, InputError
from hazegen.options.sensors import SENSORS
from support import Labelled, seeded, sentinel2_counts, write_geotiff

STANDARD = SENSORS["sentinel2"].layouts[13]
SORTED = sorted(STANDARD)
EUROSAT = np.argsort(STANDARD)
OVERCAST = D.load_recipe("natural-sentinel2", skies=["overcast"], thickness=10, clear_share=0)


@pytest.fixture
def bare_tiles(tmp_path):
    with pytest.warns(HazegenWarning, match="ambiguous"):
        return D.ImageTiles(write_geotiff(tmp_path / "a.tif", sentinel2_counts(0, 64)), tile=32)


def degraded(images, degradation=OVERCAST, **options):
    pairs = D.PairedDataset(images, degradation, fixed=True, **options)
    return torch.stack([pairs[index]["degraded"] for index in range(len(pairs))])


def test_a_wrapper_changes_no_sample(bare_tiles):
    expected = degraded(bare_tiles)
    for change in (None, torch.clone, tv_tensors.Image):
        assert torch.equal(degraded(Labelled(Labelled(bare_tiles), first_of(change))), expected)
    pairs = D.PairedDataset(Labelled(bare_tiles), OVERCAST, fixed=True)
    assert pairs.spec.band_names == STANDARD
    for other in (copy.deepcopy(pairs), pickle.loads(pickle.dumps(pairs))):
        assert torch.equal(other[1]["degraded"], expected[1])


def first_of(change):
    return lambda item: change(item[0]) if change else item[0]


def test_a_wrapper_may_crop_and_flip(bare_tiles):
    geometry = v2.Compose([v2.RandomCrop(24), v2.RandomHorizontalFlip()])
    expected = degraded(bare_tiles, geometry=geometry)
    assert torch.equal(degraded(Labelled(bare_tiles, geometry)), expected)


def test_tiles_of_labels_are_not_read_with_the_recipe(bare_tiles, tmp_path):
    path = write_geotiff(tmp_path / "b.tif", np.full((1, 64, 64), 3, "float32"))
    with pytest.warns(HazegenWarning, match="ambiguous"):
        labels = D.ImageTiles(path, tile=32)

    class WithLabels(Labelled):
        def __getitem__(self, index):
            return {"mask": labels[index], "image": self._tiles[index]}

    sample = D.PairedDataset(WithLabels(bare_tiles), OVERCAST, fixed=True)[0]
    assert sample["mask"].unique().tolist() == [3]
    assert torch.equal(sample["degraded"], degraded(bare_tiles)[0])


def test_a_wrapper_that_changes_the_values_is_left_alone_and_told_so_once(bare_tiles):
    for change in (lambda tile: tile * 6.5535, lambda tile: tile.mul_(6.5535)):
        with pytest.warns(HazegenWarning, match="changes or keeps the tiles.*spec=") as caught:
            pairs = D.PairedDataset(Labelled(bare_tiles, change), OVERCAST, fixed=True)
            clean = [sample["clean"] for sample in map(pairs.__getitem__, range(4))]
        assert len(caught) == 1
        np.testing.assert_allclose(clean[0], sentinel2_counts(0, 64)[:, :32, :32] / 1e4, rtol=1e-5)


def test_a_wrapper_that_keeps_its_tiles_reads_them_all_alike(bare_tiles):
    class Keeping(Labelled):
        __getitem__ = cache(Labelled.__getitem__)

    pairs = D.PairedDataset(Keeping(bare_tiles), OVERCAST, fixed=True)
    with pytest.warns(HazegenWarning, match="changes or keeps the tiles"):
        first = pairs[0]["clean"]
    assert torch.equal(first, pairs[0]["clean"])


def test_a_change_that_hides_nothing_gives_no_warning(scenes):
    wrapped = Labelled(D.ImageTiles(scenes, tile=96), v2.Resize(20))
    with warnings.catch_warnings(action="error", category=HazegenWarning):
        assert degraded(wrapped, "natural").shape[1:] == (3, 20, 20)


def test_spec_says_what_changed_tiles_mean(tmp_path):
    path = write_geotiff(tmp_path / "a.tif", sentinel2_counts(0, 64)[EUROSAT])
    tiles = D.ImageTiles(path, recipe=OVERCAST, tile=32)
    brighter = Labelled(tiles, lambda tile: tile * 1.000001)
    found = degraded(brighter, T.RandomCloud(sky_pixel_size=30), spec=tiles.infos[0])
    torch.testing.assert_close(found, degraded(tiles, T.RandomCloud(sky_pixel_size=30)))
    with pytest.raises(InputError, match="13 bands, but an item has 3"):
        degraded(Labelled(tiles, lambda tile: tile[:3]), spec=tiles.infos[0])
    with pytest.raises(InputError, match="info of an image"):
        degraded(brighter, spec=tiles)


def counts_in_sorted_order():
    return torch.stack(
        [torch.tensor(sentinel2_counts(seed)[EUROSAT] * 1.0) for seed in range(4)]
    ).float()


def test_tensors_with_b8a_last_get_the_cloud_of_their_own_bands():
    counts = counts_in_sorted_order()
    expected = degraded(counts / 1e4, OVERCAST.transform(bands=SORTED))
    cloud = expected.mean((0, 2, 3))
    assert cloud[SORTED.index("B10")] < cloud[SORTED.index("B11")]
    for images, degradation in (
        (counts, OVERCAST),
        (counts / 1e4, OVERCAST),
        (counts, OVERCAST.transform(full_scale=10000)),
        ([each.numpy().astype("uint16") for each in counts], OVERCAST),
    ):
        torch.testing.assert_close(degraded(images, degradation), expected)


def test_the_order_of_the_bands_is_settled_once_for_all_items():
    counts = counts_in_sorted_order()
    counts[1] = 500  # On its own, this shows no order.
    expected = degraded(counts / 1e4, OVERCAST.transform(bands=SORTED))
    torch.testing.assert_close(degraded(counts, OVERCAST), expected)


def test_a_direct_call_warns_of_b8a_last_until_the_bands_are_named():
    counts = counts_in_sorted_order()
    with pytest.warns(HazegenWarning, match=r"B8A last.*transform\(bands="):
        OVERCAST.transform(full_scale=10000)(counts)
    with warnings.catch_warnings(action="error", category=HazegenWarning):
        OVERCAST.transform(full_scale=10000)(counts[:, np.argsort(EUROSAT)])
        OVERCAST.transform(bands=SORTED, full_scale=10000)(counts)


def test_named_bands_have_their_wavelengths_in_any_order_and_number():
    cloud = OVERCAST.transform(bands=["B08", "B4", "B03", "B02", "B12"])
    assert (cloud.wavelengths, cloud.rgb_bands) == ((0.842, 0.665, 0.56, 0.49, 2.19), (1, 2, 3))
    assert cloud(torch.rand(5, 8, 8, generator=seeded())).shape == (5, 8, 8)
    assert D.load_recipe("natural").transform(bands=["nir", "red"]).wavelengths == (0.842, 0.66)
    landsat = D.load_recipe("natural-landsat").transform(bands=["B4", "B3", "B2"])
    assert landsat.wavelengths == (0.655, 0.561, 0.482)
    for bad in (["B04", "B99"], ["x", "y", "z"], [], "B04", [1, 2, 3]):
        with pytest.raises(InputError, match="bands takes a list of names"):
            OVERCAST.transform(bands=bad)
    with pytest.raises(InputError, match="leave out bands"):
        D.load_recipe("lim-speckle").transform(bands=["VV"])
