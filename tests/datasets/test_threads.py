"""Threads get the samples that one thread gets, and disturb nobody's random numbers."""

import random
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import kornia.augmentation as K
import numpy as np
import pytest
import torch
from torchvision import transforms as v1
from torchvision.transforms import v2

from hazegen import datasets as D
from hazegen import io
from hazegen import transforms as T
from hazegen._core import generators
from hazegen.store import file
from support import clear_scene, seeded, write_geotiff

IMAGES = torch.stack([clear_scene(seed, 32) for seed in range(6)])


def in_threads(dataset, indices):
    with ThreadPoolExecutor(4) as threads:
        return list(threads.map(dataset.__getitem__, indices))


@pytest.mark.slow
def test_threads_read_the_right_pixels_from_one_compressed_file(tmp_path):
    pixels = np.random.default_rng(0).integers(60, 120, (3, 512, 512), dtype="uint8")
    path = write_geotiff(tmp_path / "a.tif", pixels, compress="deflate", tiled=True)
    for attempt in range(15):
        tiles = D.ImageTiles(path, tile=64)
        order = np.random.default_rng(attempt).permutation(len(tiles)).tolist()
        for index, tile in zip(order, in_threads(tiles, order), strict=True):
            _, top, left = tiles.location(index)
            expected = pixels[:, top : top + 64, left : left + 64]
            np.testing.assert_array_equal((255 * tile).round(), expected)


def test_two_threads_never_read_through_one_handle(scenes, monkeypatch):
    tiles = D.ImageTiles(scenes / "scene0.png", tile=48)
    together, readers = threading.Barrier(2, timeout=60), []

    def read(reader, window):
        readers.append(reader)
        together.wait()

    monkeypatch.setattr(io.ImageReader, "read", read)
    in_threads(tiles, [0, 1])
    assert readers[0] is not readers[1]


@pytest.mark.slow
def test_threads_read_shards_that_others_close(scenes, tmp_path, monkeypatch):
    recipe = D.Recipe(samples=24, tile=16, density=1, keep_shards=True, shard_size=2)
    pairs = D.HDF5Pairs(D.generate(scenes, tmp_path / "a.h5", recipe).path)
    monkeypatch.setattr(file, "_MAX_OPEN_SHARDS", 1)
    order = np.random.default_rng(0).integers(len(pairs), size=300).tolist()
    expected = pairs[order]["degraded"]
    assert torch.equal(torch.stack([s["degraded"] for s in in_threads(pairs, order)]), expected)


class FlipsImageAndMask(torch.utils.data.Dataset):
    """Gives both the same draw by seeding torch again, as many tutorials do."""

    def __len__(self):
        return len(IMAGES)

    def __getitem__(self, index):
        seed = int(torch.randint(1000, ()))
        flipped = []
        for each in (IMAGES[index], IMAGES[index, 0]):
            torch.manual_seed(seed)
            flipped.append(each.roll(int(torch.randint(32, ())), -1))
        return {"image": flipped[0], "red": flipped[1]}


class IgnoresItsGenerator(T.Degradation):
    def draw(self, batch, generator):
        return {"gain": torch.rand(len(batch))}

    def render(self, batch, record):
        return batch * record["gain"].view(-1, 1, 1, 1)


def of_every_generator(image):
    noise = torch.randn_like(image) + torch.distributions.Gamma(2.0, 2.0).sample()
    return image + 0.01 * noise * random.random() * np.random.rand()


def python_flip(image):
    return image.roll(int(32 * random.random()), -1)


DATASETS = {
    "cloud": (IMAGES, T.RandomCloud(noise=0.01), None),
    "speckle": (IMAGES, T.RandomSpeckle(looks=(1, 4)), None),
    "v2": (IMAGES, T.RandomHaze(), v2.Compose([v2.RandomCrop(24), v2.RandomRotation(30)])),
    "v1": (IMAGES, T.RandomHaze(), v1.RandomCrop(24)),
    "kornia": (IMAGES, T.RandomHaze(), K.RandomCrop((24, 24))),
    "own geometry": (IMAGES, T.RandomHaze(), python_flip),
    "own dataset": (FlipsImageAndMask(), T.RandomHaze(), None),
    "own function": (IMAGES, of_every_generator, None),
    "chain": (IMAGES, T.Chain([T.RandomHaze(), v2.GaussianNoise()]), None),
}


@contextmanager
def drawing_meanwhile(count=3000):
    """Yield the numbers that another thread draws from each global generator."""
    torch.manual_seed(1), random.seed(1), np.random.seed(1)
    drawn, done = [], threading.Event()

    def draw():
        while len(drawn) < count and not done.wait(0.0002):
            drawn.append((torch.rand(()).item(), random.random(), np.random.rand()))

    thread = threading.Thread(target=draw)
    thread.start()
    try:
        yield drawn
    finally:
        done.set()
        thread.join()


@pytest.mark.slow
@pytest.mark.parametrize("name", DATASETS)
def test_a_sample_and_other_threads_leave_each_other_alone(name, monkeypatch):
    images, degradation, geometry = DATASETS[name]
    pairs = D.PairedDataset(images, degradation, geometry=geometry, fixed=True)
    with monkeypatch.context() as alone:  # pytest-xdist has threads of its own.
        alone.setattr(generators, "_is_alone", lambda: True)
        expected = [pairs[index] for index in range(len(pairs))]
    order = list(range(len(pairs))) * 4
    with drawing_meanwhile() as drawn:
        found = in_threads(pairs, order) + [pairs[index] for index in order]
    for index, sample in zip(order * 2, found, strict=True):
        torch.testing.assert_close(sample, expected[index], rtol=0, atol=0)
        assert torch.equal(sample.get("red", sample["clean"][0]), sample["clean"][0])

    own = seeded(1), random.Random(1), np.random.RandomState(1)
    assert drawn and drawn == [
        (torch.rand((), generator=own[0]).item(), own[1].random(), own[2].rand()) for _ in drawn
    ]
    assert torch.random.default_generator is torch.default_generator


@pytest.mark.slow
def test_the_two_images_of_a_stored_pair_move_alike_in_threads(scenes, tmp_path):
    path = D.generate(scenes, tmp_path / "a.h5", D.Recipe(samples=12, tile=32, density=0)).path
    pairs = D.HDF5Pairs(path, geometry=v1.RandomCrop(16), fields=[])
    with drawing_meanwhile():
        samples = in_threads(pairs, [0] * 60)
    assert all(torch.equal(sample["clean"], sample["degraded"]) for sample in samples)
    assert len({sample["clean"].sum().item() for sample in samples}) > 30


@pytest.mark.parametrize(
    "draw",
    [
        lambda: torch.rand(3),
        lambda: torch.randint(9, (20,), generator=torch.default_generator),
        lambda: torch.randperm(9),
        lambda: torch.empty(20).exponential_(),
        lambda: torch.normal(0.0, 1.0, (20,)),
        lambda: torch.poisson(torch.ones(20)),
        lambda: torch.ones(9).multinomial(3),
        lambda: torch.rand_like(IMAGES, dtype=torch.float64),
        lambda: torch.randint_like(IMAGES, 2, high=9),
        lambda: torch.distributions.Beta(2.0, 3.0).sample((4,)),
        lambda: torch.nn.functional.dropout(IMAGES),
        lambda: torch.nn.init.normal_(torch.empty(20)),
    ],
)
def test_a_redirected_draw_equals_that_of_the_global_generator(draw, monkeypatch):
    monkeypatch.setattr(generators, "_is_alone", lambda: False)
    before = torch.get_rng_state()
    with generators.drawing_from(seeded(5)):
        redirected = draw()
    assert torch.equal(torch.get_rng_state(), before)
    torch.manual_seed(5)
    assert torch.equal(redirected, draw())
