import pickle
import shutil

import pytest
import torch
from torch.utils.data import DataLoader

from hazegen import datasets as D
from hazegen.errors import DatasetError, InputError
from support import arrays, assert_same_arrays


@pytest.fixture
def copy(haze_file, tmp_path):
    return shutil.copy(haze_file, tmp_path / "copy.h5")


def test_indices_may_be_unsorted_and_repeated(haze_file):
    pairs, indices = D.HDF5Pairs(haze_file), [9, 2, 9, -1]
    expected = torch.from_numpy(arrays(haze_file)["train/degraded"][indices]) / 255
    assert torch.equal(pairs[indices]["degraded"], expected)
    assert torch.equal(next(iter(DataLoader(pairs, batch_sampler=[indices])))["degraded"], expected)
    with pytest.raises(IndexError):
        pairs[48]


def test_levels_and_fields_filter(haze_file):
    pairs = D.HDF5Pairs(haze_file, split="val", level=["thin", 3], fields=["level"])
    assert pairs[:]["level"].tolist() == pairs.levels.tolist() == [1, 3, 1, 3]
    assert pairs[0].keys() == {"clean", "degraded", "valid", "level"}
    with pytest.raises(InputError, match="Did you mean 'dense'"):
        D.HDF5Pairs(haze_file, level="dens")


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_workers_read_it_after_the_parent_has(haze_file, method):
    if method not in torch.multiprocessing.get_all_start_methods():
        pytest.skip(f"this system cannot {method}")
    pairs = D.HDF5Pairs(haze_file)
    expected = pairs[:]["degraded"]
    assert torch.equal(pickle.loads(pickle.dumps(pairs))[3]["degraded"], expected[3])
    loader = DataLoader(pairs, 5, num_workers=2, multiprocessing_context=method)
    assert torch.equal(torch.cat([batch["degraded"] for batch in loader]), expected)


@pytest.mark.slow
def test_a_replaced_file_is_not_read_as_the_old_one(copy, scenes):
    pairs = D.HDF5Pairs(copy)
    D.generate(scenes, copy, D.load_recipe(copy, seed=1), overwrite=True)
    with pytest.raises(DatasetError, match="replaced"):
        pairs[0]


@pytest.mark.slow
def test_kept_shards_survive_a_move_and_a_missing_one_is_an_error(haze_file, scenes, tmp_path):
    D.generate(scenes, tmp_path / "a/데이터.h5", D.load_recipe(haze_file, keep_shards=True))
    index = (tmp_path / "a").rename(tmp_path / "b") / "데이터.h5"
    assert index.stat().st_size < haze_file.stat().st_size / 8
    assert_same_arrays(index, haze_file)
    assert torch.equal(D.HDF5Pairs(index)[:]["degraded"], D.HDF5Pairs(haze_file)[:]["degraded"])
    assert D.verify(index) == []
    opened_earlier = D.HDF5Pairs(index, "val")
    next(index.parent.glob("*/val-*.h5")).unlink()
    for read in (lambda: D.HDF5Pairs(index), lambda: opened_earlier[0]):
        with pytest.raises(DatasetError, match=r"val-0+\.h5 is missing"):
            read()
