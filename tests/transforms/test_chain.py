import pickle
import random

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from kornia.filters import GaussianBlur2d
from torch.utils.data import DataLoader
from torchvision.transforms import v2

from hazegen import datasets as D
from hazegen import transforms as T
from hazegen.errors import InputError
from support import assert_same_arrays, clear_scene, seeded


def numpy_noise(image):
    return image.numpy() + np.random.normal(0, 0.01 + random.random() / 100, image.shape)


STEPS = [
    T.RandomCloud(),
    T.RandomHaze(p=0.5, shadow=0.3),
    T.RandomHaze(level="dense", wavelengths="rgb", angstrom=1),
    T.Chain([T.RandomCloud(), numpy_noise]),
    v2.GaussianBlur(5),
    v2.JPEG((30, 90)),
    GaussianBlur2d((3, 3), (1, 1)),
    numpy_noise,
]


@pytest.mark.slow
@given(st.lists(st.sampled_from(STEPS[:3] + STEPS[4:]), min_size=1, max_size=3), st.booleans())
def test_any_chain_is_seeded_replays_and_keeps_nodata_in_place(steps, has_hole):
    batch = torch.stack([clear_scene(seed, 32) for seed in range(3)])
    batch[0, :, 9:12, 9:12] = torch.nan if has_hole else 0
    chain, before = T.Chain(steps, p=0.8), batch.clone()
    degraded, record = chain.degrade(batch, generator=seeded())
    assert torch.equal(degraded.isnan(), batch.isnan())
    for same in (chain.replay(batch, record), chain(batch, generator=seeded())):
        torch.testing.assert_close(same, degraded, rtol=0, atol=0, equal_nan=True)
    torch.testing.assert_close(batch, before, equal_nan=True)
    skipped = ~record["applied"]
    torch.testing.assert_close(degraded[skipped], batch[skipped], equal_nan=True)


def test_it_equals_its_steps_called_in_turn_and_keeps_their_records():
    image, generator = clear_scene(0, 32), seeded()
    first = STEPS[0].degrade(image, generator=generator)
    second = STEPS[2].degrade(first.image, generator=generator)
    degraded, record = T.Chain([STEPS[0], STEPS[2], torch.sqrt]).degrade(image, generator=seeded())
    torch.testing.assert_close(degraded, second.image.sqrt())
    for position, step in enumerate((first, second)):
        for name, value in step.record.items():
            assert torch.equal(record[f"{position}.{name}"], value)


def test_chains_nest_pickle_and_give_each_item_its_own_draw():
    chain = pickle.loads(pickle.dumps(T.Chain([STEPS[3], numpy_noise])))
    batch = clear_scene(0, 32).repeat(2, 1, 1, 1)
    degraded, record = chain.degrade(batch)
    assert (
        record["0.0.transmission"].shape == (2, 1, 32, 32)
        and record["1.seed"].unique().numel() == 2
    )
    assert torch.equal(chain.replay(batch[1], {n: v[1] for n, v in record.items()}), degraded[1])


@pytest.mark.parametrize(
    ("step", "top"), [(T.RandomCloud(full_scale=10000), 10000), (T.RandomSpeckle(looks=9), 1)]
)
def test_integers_are_scaled_as_the_steps_expect(step, top):
    counts, seen = (clear_scene(0, 32) * 9000).to(torch.uint16), []
    chain = T.Chain([step, lambda image: seen.append(image) or image])
    result = chain(counts, generator=seeded())
    assert torch.equal(result, step(counts, generator=seeded()))
    torch.testing.assert_close(seen[0] * top, result.float(), rtol=0, atol=0.51)


def test_it_works_on_the_fly_in_the_domain_of_its_source(tmp_path):
    np.save(tmp_path / "a.npy", np.random.default_rng(0).normal(-15, 1, (64, 64)).astype("float32"))
    tiles = D.ImageTiles(tmp_path, tile=32, domain="db")
    chain = T.Chain([T.RandomSpeckle(looks=100), v2.GaussianBlur(3)])
    batch = next(iter(DataLoader(D.PairedDataset(tiles, chain, fixed=True), 4)))
    assert (batch["0.looks"] == 100).all()
    assert (batch["degraded"] - batch["clean"]).std() < 1.1


@pytest.mark.slow
def test_generate_stores_each_steps_record_on_any_workers(scenes, tmp_path):
    chain, recipe = T.Chain([T.RandomCloud(), STEPS[5]]), D.Recipe(samples=10, tile=32)
    for workers in (1, 2):
        D.generate(scenes, tmp_path / f"{workers}.h5", recipe, degradation=chain, workers=workers)
    assert_same_arrays(tmp_path / "1.h5", tmp_path / "2.h5")
    sample = D.HDF5Pairs(tmp_path / "1.h5")[0]
    assert torch.equal(chain.replay(sample["clean"], sample), sample["degraded"])
    assert D.verify(tmp_path / "1.h5") == []


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        ([], "one or more"),
        (T.RandomCloud(), "list"),
        ([T.RandomCloud], "instance"),
        ([T.RandomCloud(full_scale=255), T.RandomHaze()], "same full_scale"),
        ([T.RandomSpeckle(domain="db"), T.RandomLogNoise()], "same domain"),
        ([lambda image: image[:, ::2]], "input's shape"),
        ([lambda image: image / 0], "NaN or infinity"),
    ],
)
def test_what_cannot_work_is_named(steps, message):
    with pytest.raises(InputError, match=message):
        T.Chain(steps)(torch.rand(3, 16, 16))


def test_a_plain_callable_on_the_fly_spreads_no_nodata_and_is_seeded():
    tile = torch.rand(3, 32, 32)
    tile[:, 9:11, 9:11] = torch.nan
    for function in (v2.Compose([T.RandomCloud(), v2.GaussianBlur(5, 1.0)]), numpy_noise):
        pairs = D.PairedDataset([tile], function, fixed=True)
        assert pairs[0]["degraded"].isfinite().all() and (~pairs[0]["valid"]).sum() == 4
        assert torch.equal(pairs[0]["degraded"], pairs[0]["degraded"])


@pytest.mark.parametrize("container", [v2.RandomChoice, v2.Compose])
def test_a_step_may_hold_transforms_of_ours(container):
    image = torch.rand(3, 24, 24) / 2
    chain = T.Chain([container([T.RandomHaze(), T.RandomHaze()]), v2.GaussianBlur(3)])
    hazy, record = chain.degrade(image)
    assert hazy.mean() > image.mean() and torch.equal(chain.replay(image, record), hazy)
