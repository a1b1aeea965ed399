"""A DataLoader asks for a whole batch, which may then be drawn in one call."""

import pytest
import torch
from scipy.stats import ks_2samp
from torch.utils.data import DataLoader, default_collate

from hazegen import datasets as D
from hazegen import transforms as T
from support import clear_scene

IMAGES = torch.stack([clear_scene(seed, 32) for seed in range(8)])


def batch_of(pairs):
    return next(iter(DataLoader(pairs, len(pairs))))


@pytest.fixture
def calls(monkeypatch):
    """The shapes that `RandomCloud` was given."""
    shapes = []
    degrade = T.RandomCloud.degrade

    def noting(self, image, *arguments, **options):
        shapes.append(tuple(image.shape))
        return degrade(self, image, *arguments, **options)

    monkeypatch.setattr(T.RandomCloud, "degrade", noting)
    return shapes


@pytest.mark.parametrize("mode", [{}, {"fixed": True}])
def test_seeded_samples_are_the_same_in_a_batch(mode):
    one, other = (D.PairedDataset(IMAGES, "natural", fields=[], **mode) for _ in range(2))
    torch.testing.assert_close(batch_of(one), default_collate(list(other)), rtol=0, atol=0)


def test_a_fresh_batch_is_drawn_once_and_follows_torchs_seed(calls):
    pairs = D.PairedDataset(IMAGES, "natural", fresh=True, fields=[])
    with torch.random.fork_rng():
        torch.manual_seed(0)
        first, second = batch_of(pairs), batch_of(pairs)
        torch.manual_seed(0)
        again = batch_of(pairs)
    assert calls == [IMAGES.shape] * 3
    assert torch.equal(first["clean"], IMAGES)
    assert torch.equal(first["degraded"], again["degraded"])
    assert not torch.equal(first["degraded"], second["degraded"])


@pytest.mark.parametrize("degradation", ["natural", T.RandomHaze(), T.RandomSpeckle()])
def test_a_fresh_batch_has_the_fields_and_the_spread_of_single_draws(degradation):
    def changes(samples):
        return [(each["degraded"] - each["clean"]).abs().mean().item() for each in samples]

    pairs = D.PairedDataset(IMAGES[:1], degradation, fresh=True, fields=[])
    with torch.random.fork_rng():
        torch.manual_seed(0)
        together = pairs.__getitems__([0] * 80)
        alone = [pairs[0] for _ in range(80)]
    forms = [{k: (v.shape, v.dtype) for k, v in each[0].items()} for each in (together, alone)]
    assert forms[0] == forms[1]
    degraded = [change for change in changes(together) if change]  # Some skies are clear.
    assert len(set(degraded)) == len(degraded) > 40
    assert ks_2samp(changes(together), changes(alone)).pvalue > 0.01


def test_each_sample_keeps_its_own_place_label_and_nodata(calls):
    images = [IMAGES[0].clone(), IMAGES[1, :, :24], IMAGES[2], IMAGES[3, :, :24]]
    images[0][:, :5] = torch.nan
    items = [{"image": image, "label": number} for number, image in enumerate(images)]
    pairs = D.PairedDataset(items, "natural", fresh=True, fields=["label", "transmission"])
    samples = pairs.__getitems__([3, 0, 1, 2])
    assert sorted(calls) == [(2, 3, 24, 32), (2, 3, 32, 32)]
    assert [sample["label"] for sample in samples] == [3, 0, 1, 2]
    for sample in samples:
        image = images[sample["label"]]
        assert torch.equal(sample["clean"], image.nan_to_num())
        assert torch.equal(sample["valid"][0], image[0].isfinite())
        assert sample["transmission"].shape[-2:] == image.shape[-2:]


def test_a_subclass_still_sees_every_sample():
    class Renamed(D.PairedDataset):
        def __getitem__(self, index):
            return {"input": super().__getitem__(index)["degraded"]}

    assert batch_of(Renamed(IMAGES, "natural", fresh=True, fields=[])).keys() == {"input"}


def test_so_does_a_wrapper_that_passes_on_attributes():
    class Wrapper:
        pairs = D.PairedDataset(IMAGES, "natural", fresh=True, fields=[])

        def __len__(self):
            return len(self.pairs)

        def __getattr__(self, name):
            return getattr(self.pairs, name)

        def __getitem__(self, index):
            return {"input": self.pairs[index]["degraded"]}

    assert batch_of(Wrapper()).keys() == {"input"}
