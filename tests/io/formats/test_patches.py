"""Files that hold many patches, and the tables of labels that come with them."""

import os
import tracemalloc

import h5py
import numpy as np
import pytest
import torch

import products as P
from hazegen import datasets as D
from hazegen import io, scenes
from hazegen._core.files import file_stamp
from hazegen.errors import HazegenWarning, ImageFileError, InputError

COUNT = 20
GROUND = (P.ground(160, 3) * 255).clip(1, 254).astype("uint8")
PATCHES = np.stack([GROUND[:, 6 * n : 6 * n + 32, 5 * n : 5 * n + 32] for n in range(COUNT)])
LAST = np.ascontiguousarray(PATCHES.transpose(0, 2, 3, 1))
ONE_HOT = np.eye(17)[np.arange(COUNT) % 17]
MASKS = np.broadcast_to((np.arange(32) // 8).astype("uint8")[:, None], (COUNT, 32, 32)).copy()


def save(path, **arrays):
    if path.suffix == ".npy":
        np.save(path, next(iter(arrays.values())))
    elif path.suffix == ".npz":
        (np.savez_compressed if path.stem == "packed" else np.savez)(path, **arrays)
    else:
        with h5py.File(path, "w") as file:
            file.update(arrays)
    return path


def names(source, **options):
    return [file.name for file in io.find_images(source, **options).files]


def patch_names(name, count=COUNT):
    return [f"{name}#{index}" for index in range(count)]


def stored(path, **options):
    return io.read_image(path, scale=1, **options).pixels.numpy()


EVERY_FORMAT = pytest.mark.parametrize("name", ["a.h5", "a.npy", "a.npz", "packed.npz"])


@EVERY_FORMAT
@pytest.mark.parametrize("array", [PATCHES, LAST], ids=["first", "last"])
def test_each_patch_is_a_scene_and_the_labels_are_none(tmp_path, name, array):
    path = save(tmp_path / name, x=array, label=ONE_HOT, y=MASKS, statistics=np.ones((2, 3)))
    assert names(path) == names(tmp_path) == patch_names(name)
    assert names(f"{path}#12") == [f"{name}#12"]
    for index in (12, 0, 19):
        np.testing.assert_array_equal(stored(f"{path}#{index}"), PATCHES[index])
    part = stored(f"{path}#7", window=(3, 4, 5, 6), bands=[2, 0])
    np.testing.assert_array_equal(part, PATCHES[7, [2, 0], 3:8, 4:10])
    with io.open_image(f"{path}#7") as reader:
        assert (reader.info.path.name, reader.files) == (f"{name}#7", [path])
    for wrong in (path, f"{path}#20"):
        with pytest.raises(ImageFileError, match=r"holds 20 patches.*#0 to .*#19"):
            io.read_image(wrong)


@EVERY_FORMAT
@pytest.mark.parametrize("axis", [1, 3])
def test_patches_of_one_band_are_not_bands(tmp_path, name, axis):
    path = save(tmp_path / name, x=np.expand_dims(PATCHES[:, 0], axis))
    assert names(path) == patch_names(name)
    np.testing.assert_array_equal(stored(f"{path}#3"), PATCHES[3, :1])


@pytest.mark.slow
@EVERY_FORMAT
def test_one_patch_is_read_without_the_rest(tmp_path, name):
    array = np.random.default_rng(0).integers(1, 9, (1500, 3, 64, 64), dtype="uint8")
    path = save(tmp_path / name, x=array)
    stored(f"{path}#0")
    tracemalloc.start()
    found = {index: stored(f"{path}#{index}") for index in (700, 10, 1499, 1, 701, 21)}
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < array.nbytes / 2
    for index, pixels in found.items():
        np.testing.assert_array_equal(pixels, array[index])


@EVERY_FORMAT
def test_a_changed_file_is_noticed(tmp_path, name):
    path = save(tmp_path / name, x=PATCHES)
    patch = tmp_path / f"{name}#2"
    before = file_stamp(patch)
    stored(patch)
    save(path, x=np.ascontiguousarray(PATCHES[::-1]))
    os.utime(path, (5, 5))
    assert before != file_stamp(patch) == file_stamp(path)
    np.testing.assert_array_equal(stored(patch), PATCHES[-3])


def test_a_variable_chooses_among_several_stacks(tmp_path):
    path = save(tmp_path / "a.h5", sen1=LAST[..., :2], sen2=LAST, test=LAST[:4], label=ONE_HOT)
    with pytest.raises(InputError, match=r"holds sen1 .*sen2 .*--variable"):
        D.ImageTiles(path, tile=32)
    assert names(tmp_path, variable="test") == patch_names("a.h5", 4)
    assert stored(f"{path}#5", variable="sen1,sen2").shape == (5, 32, 32)
    assert len(D.ImageTiles(path, tile=32, variable="sen2")) == COUNT


@pytest.mark.parametrize("images", ["x.npy", "x.h5"])
@pytest.mark.parametrize(
    "labels", [ONE_HOT, np.arange(COUNT), MASKS, MASKS[..., None]], ids=lambda each: str(each.shape)
)
def test_labels_beside_patches_are_left_out(tmp_path, images, labels):
    save(tmp_path / images, x=LAST)
    np.save(tmp_path / "y.npy", labels)
    with pytest.warns(HazegenWarning, match=r"Left out.*y\.npy"):
        assert names(tmp_path) == patch_names(images)


def test_a_table_among_single_images_is_left_out_and_a_narrow_image_is_not(tmp_path):
    for index in range(COUNT):
        np.save(tmp_path / f"{index}.npy", GROUND[0, :, index : index + 17])
    np.save(tmp_path / "y.npy", np.tile(ONE_HOT, (3, 1)))
    with pytest.warns(HazegenWarning, match=r"arrays of labels: \S*y\.npy\.$"):
        assert len(names(tmp_path)) == COUNT


@pytest.mark.parametrize(
    "arrays",
    [
        {"cube": PATCHES[0], "other": PATCHES},
        {"cube": PATCHES[0], "other": PATCHES[:3]},
        {"cube": LAST[0], "covariance": np.ones((32, 32, 3, 3))},
        {"cube": PATCHES[:1]},
        {"cube": PATCHES[0][:, None]},
        {"cube": LAST[0][..., None]},
    ],
)
def test_a_cube_stays_one_image(tmp_path, arrays):
    path = save(tmp_path / "a.h5", **arrays)
    assert names(path) == ["a.h5"]
    np.testing.assert_array_equal(stored(path), PATCHES[0])
    with pytest.raises(ImageFileError, match="leave out #1"):
        io.read_image(f"{path}#1")


def test_dates_are_not_patches(tmp_path):
    path = save(tmp_path / "a.h5", cube=PATCHES)
    with h5py.File(path, "r+") as file:
        file["cube"].dims[0].label = "time"
    assert names(path) == ["a.h5"]
    np.testing.assert_array_equal(stored(path, variable="cube@2"), PATCHES[1])


def test_a_file_that_is_named_like_a_patch_is_itself(tmp_path):
    save(tmp_path / "a.npy", x=PATCHES)
    save(tmp_path / "b.npy", x=PATCHES[5]).rename(tmp_path / "a.npy#1")
    np.testing.assert_array_equal(stored(tmp_path / "a.npy#1"), PATCHES[5])


def test_an_array_that_cannot_be_read_by_patch_is_refused(tmp_path):
    path = save(tmp_path / "a.npz", x=np.asfortranarray(PATCHES))
    with pytest.raises(ImageFileError, match=r"Fortran order.*np\.save"):
        io.read_image(f"{path}#1")


@pytest.mark.slow
@EVERY_FORMAT
def test_every_way_in_reads_the_patches(tmp_path, name):
    path = save(tmp_path / name, x=LAST, label=ONE_HOT)
    expected = torch.from_numpy(PATCHES) / 255
    for cache in (None, tmp_path / "cache"):
        tiles = D.ImageTiles(path, tile=32, cache=cache)
        torch.testing.assert_close(torch.stack(list(tiles)), expected)

    scenes.haze(path, tmp_path / "hazy")
    results = {f"{patch}.tif" for patch in patch_names(name)}
    assert {file.name for file in (tmp_path / "hazy").iterdir()} == results
    assert len(D.FolderPairs(tmp_path / "hazy", path)) == COUNT

    recipe = D.load_recipe("natural", tile=32, samples=8)
    D.generate(path, tmp_path / "pairs.h5", recipe, workers=1)
    with h5py.File(tmp_path / "pairs.h5") as file:
        for source, clean in zip(file["train/source"].asstr(), file["train/clean"], strict=True):
            np.testing.assert_array_equal(clean, PATCHES[patch_names(name).index(source)])


def test_the_file_of_the_patches_is_never_the_output(tmp_path):
    path = save(tmp_path / "a.h5", x=LAST)
    with pytest.raises(InputError, match="one of the sources"):
        D.generate(path, path, D.load_recipe("natural", tile=32, samples=8), overwrite=True)


def test_a_command_takes_one_patch(tmp_path, run):
    path = save(tmp_path / "a.h5", x=LAST)
    run("haze", f"{path}#3", tmp_path / "hazy.png")
    assert stored(tmp_path / "hazy.png").shape == PATCHES[3].shape
    run("haze", f"{path}#20", tmp_path / "other.png", status=2)
