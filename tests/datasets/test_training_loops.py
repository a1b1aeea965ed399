import warnings

import kornia.augmentation as K
import numpy as np
import PIL.Image
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils.data import ConcatDataset, DataLoader, Dataset, Subset
from torchvision import transforms as v1
from torchvision.transforms import v2

from hazegen import datasets as D
from hazegen import io
from hazegen import transforms as T
from hazegen.errors import HazegenWarning, InputError, ScaleError
from support import clear_scene, seeded, write_geotiff

IMAGES = torch.rand(6, 3, 16, 16, generator=seeded())
quietly = pytest.mark.filterwarnings("error::hazegen.errors.HazegenWarning")


def distinct(loader, epochs=3):
    return len(
        {x.numpy().tobytes() for _ in range(epochs) for batch in loader for x in batch["degraded"]}
    )


@quietly
@pytest.mark.parametrize(
    "workers", [{}, {"num_workers": 2}, {"num_workers": 2, "persistent_workers": True}]
)
def test_fresh_samples_need_no_call_through_any_wrapper(workers):
    pairs = D.PairedDataset(IMAGES, T.RandomHaze(), fresh=True)
    assert distinct(DataLoader(ConcatDataset([Subset(pairs, [0, 2]), pairs]), 2, **workers)) == 24


def test_fresh_samples_follow_the_global_seed():
    pairs, runs = D.PairedDataset(IMAGES, T.RandomHaze(), fresh=True), []
    for _ in range(2):
        torch.manual_seed(1)
        runs.append(pairs[0]["degraded"])
    assert torch.equal(*runs)


def test_a_frozen_epoch_is_warned_of_once_and_a_peek_is_not():
    pairs = D.PairedDataset(IMAGES, T.RandomHaze())
    with warnings.catch_warnings(action="error", category=HazegenWarning):
        assert torch.equal(pairs[0]["degraded"], pairs[0]["degraded"])
        assert distinct(DataLoader(pairs), 1) == 6
        assert distinct(DataLoader(D.PairedDataset(IMAGES, T.RandomHaze(), fixed=True))) == 6
    with pytest.warns(HazegenWarning, match="set_epoch.*fixed=True") as told:
        distinct(DataLoader(Subset(pairs, range(5))))
    assert len(told) == 1


class OwnGenerator(Dataset):
    haze = T.RandomHaze(generator=seeded())

    def __len__(self):
        return 4

    def __getitem__(self, index):
        return {"degraded": self.haze(IMAGES[0])}


def test_a_transforms_own_generator_does_not_repeat_in_workers():
    assert distinct(DataLoader(OwnGenerator(), num_workers=2)) == 12


@pytest.mark.slow
@given(
    st.sampled_from(["uint8", "uint16", "float32"]),
    st.sampled_from([1, 3, 13, 40]),
    st.sampled_from([None, "amplitude", "intensity"]),
    st.booleans(),
)
@quietly
def test_every_way_in_gives_the_same_sample(tmp_path_factory, dtype, bands, domain, has_nodata):
    top, folder = (
        {"uint8": 250, "uint16": 9000, "float32": 1}[dtype],
        tmp_path_factory.mktemp("ways"),
    )
    values = (np.random.default_rng(0).uniform(0.1, 1, (bands, 24, 24)) * top).astype(dtype)
    hidden = np.zeros(values.shape, bool)
    hidden[:, 3:9, 5:7] = has_nodata
    values[hidden] = 0
    nodata = {"nodata": 0} if has_nodata else {}
    white = 10000 if dtype == "uint16" else None
    transform = T.RandomSpeckle(domain=domain) if domain else T.RandomHaze(full_scale=white)
    path, last = write_geotiff(folder / "a.tif", values, **nodata), values.transpose(1, 2, 0)
    plain = [values, last, torch.from_numpy(values), torch.from_numpy(last)]
    if bands == 1 or (bands, dtype) == (3, "uint8"):
        plain.append(PIL.Image.fromarray(last.squeeze()))
    reading = {"domain": domain} if domain else {"scale": white and 1 / white}
    tiles = D.ImageTiles(path, tile=24, **reading)
    ways = [
        [path],
        [np.ma.array(values, mask=hidden)],
        tiles,
        Subset(tiles, [0]),
        [tiles[0]],
        [io.read_image(path, **reading)],
    ]
    samples = [D.PairedDataset(way, transform)[0] for way in ways]
    samples += [D.PairedDataset([item], transform, **nodata)[0] for item in plain]
    unit = 255 if dtype == "uint8" else 1 if domain else white or 1
    for sample in samples:
        np.testing.assert_allclose(sample["clean"], values / unit, rtol=1e-6)
        np.testing.assert_array_equal(sample["valid"], ~hidden[:1])
        torch.testing.assert_close(sample["degraded"], samples[0]["degraded"])


@pytest.mark.parametrize("wrap", [lambda t: t, lambda t: v2.Compose([t])])
def test_the_domain_travels_from_the_source(tmp_path, wrap):
    path = write_geotiff(tmp_path / "a.tif", np.full((1, 96, 96), 300, "uint16"))
    tiles, speckle = D.ImageTiles(path, tile=96, domain="amplitude"), T.RandomSpeckle(looks=4)
    ratio = (D.PairedDataset(tiles, wrap(speckle))[0]["degraded"] / 300) ** 2
    assert 1 / ratio.var().item() == pytest.approx(4, rel=0.1) and speckle.domain == "intensity"
    for wrong in (T.RandomSpeckle(domain="intensity"), T.RandomHaze()):
        with pytest.raises(InputError, match="domain amplitude"):
            D.PairedDataset(tiles, wrap(wrong))


@pytest.mark.parametrize("transform", [T.RandomSpeckle(), T.RandomLogNoise(), T.Despeckle()])
def test_decibels_are_not_taken_for_intensity(transform):
    with pytest.raises(ScaleError, match='domain="db"'):
        transform(10 * IMAGES.log10() - 5)


@pytest.mark.parametrize("haze", [T.RandomHaze(), T.RandomCloud()])
def test_standardised_input_is_warned_of(haze):
    with pytest.warns(HazegenWarning, match="standardised"):
        haze(2 * clear_scene() - 1)


def test_in_a_dict_the_image_is_the_image():
    sample = T.RandomHaze()(
        {"target": IMAGES, "meta": {"bounds": torch.rand(6, 9)}, "image": IMAGES}
    )
    assert sample["target"] is IMAGES and not torch.equal(sample["image"], IMAGES)


GEOMETRIES = {
    "v2": v2.Compose([v2.RandomCrop(24), v2.RandomHorizontalFlip(1), v2.RandomRotation((20, 40))]),
    "v2, padded in colour": v2.Pad(3, fill=(1, 1, 1)),
    "classic": v1.Compose(
        [v1.RandomCrop(24), v1.RandomVerticalFlip(1), v1.RandomRotation((20, 40))]
    ),
    "kornia": K.AugmentationSequential(
        K.RandomCrop((24, 24)), K.RandomRotation((20, 40), resample="nearest", p=1)
    ),
    "function": lambda image: torch.nn.functional.pad(image.flip(-1), (2, 0)),
}


@pytest.mark.parametrize("name", GEOMETRIES)
def test_every_raster_moves_and_padding_is_not_valid(name):
    image = torch.rand(3, 32, 40) * 0.8 + 0.1
    rasters = {
        "depth": image[:1].double(),
        "label": (image[0] * 1e6).long().numpy(),
        "last": image.permute(1, 2, 0),
    }
    sample = D.PairedDataset(
        [{"image": image, "id": 7, **rasters}], T.RandomHaze(), geometry=GEOMETRIES[name]
    )[0]
    clean, valid = sample["clean"], sample["valid"][0]
    assert 0.5 < valid.float().mean() < 1 and torch.equal(valid, clean[0] > 0) and sample["id"] == 7
    for raster in (sample["depth"][0].float(), sample["label"] / 1e6, sample["last"][..., 0]):
        torch.testing.assert_close(raster, clean[0], atol=1e-4, rtol=0)


@pytest.mark.parametrize("fill", [0, 1, float("nan")])
@pytest.mark.parametrize("library", [v1, v2])
def test_no_valid_pixel_is_blended_with_padding(fill, library):
    rotate = library.RandomRotation((45, 45), v2.InterpolationMode.BILINEAR, fill=fill)
    sample = D.PairedDataset([torch.full((3, 64, 64), 0.5)], T.RandomHaze(), geometry=rotate)[0]
    assert 0.7 < sample["valid"].float().mean() < 0.85
    assert (sample["clean"][0][sample["valid"][0]] - 0.5).abs().max() < 1e-3


@pytest.mark.parametrize(
    "geometry", [v1.Normalize(0.5, 0.1), v1.RandomCrop(99), lambda x: x.nothing]
)
def test_a_geometry_that_cannot_work_says_what_is_needed(geometry):
    with pytest.raises(InputError, match="geometry"):
        D.PairedDataset(IMAGES, T.RandomHaze(), geometry=geometry)[0]


@pytest.mark.parametrize("name", GEOMETRIES)
def test_stored_pairs_and_their_maps_move_together(haze_file, name):
    for sample in D.HDF5Pairs(haze_file, "val", geometry=GEOMETRIES[name]):
        again = T.RandomHaze().replay(sample["clean"], sample) * sample["valid"]
        assert (again - sample["degraded"]).abs().max() < 0.51 / 255 and not sample["valid"].all()


def test_a_boolean_mask_indexes_as_in_numpy(haze_file):
    pairs = D.HDF5Pairs(haze_file)
    for mask in (pairs.levels == 2, (pairs.levels == 2).numpy(), (pairs.levels == 2).tolist()):
        assert pairs[mask]["level"].tolist() == [2] * 16
    assert pairs[pairs.levels == 0]["clean"].shape == (0, 3, 48, 48)
    with pytest.raises(IndexError, match="does not fit"):
        pairs[[True, False]]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_lightning_trains_on_fresh_haze_and_validates_on_fixed():
    lightning = pytest.importorskip("lightning")
    seen = {"train": set(), "val": set()}

    class Dehazer(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.net = torch.nn.Conv2d(3, 3, 1)

        def training_step(self, batch, index, split="train"):
            seen[split].update(x.numpy().tobytes() for x in batch["degraded"].cpu())
            return (self.net(batch["degraded"]) - batch["clean"]).abs().mean()

        def validation_step(self, batch, index):
            self.training_step(batch, index, "val")

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters())

    train, val = (
        DataLoader(D.PairedDataset(IMAGES, T.RandomCloud(), **{use: True}), 3, num_workers=1)
        for use in ("fresh", "fixed")
    )
    lightning.Trainer(max_epochs=3, barebones=True).fit(Dehazer(), train, val)
    assert (len(seen["train"]), len(seen["val"])) == (18, 6)


@pytest.mark.slow
def test_a_torchgeo_dataset_works_with_its_samplers(tmp_path):
    geo, samplers = (pytest.importorskip(f"torchgeo.{name}") for name in ("datasets", "samplers"))
    write_geotiff(tmp_path / "a.tif", (clear_scene() * 10000).numpy().astype("uint16"))
    pairs = D.PairedDataset(geo.RasterDataset(tmp_path), T.RandomHaze(full_scale=10000))
    grid = DataLoader(
        pairs, 4, sampler=samplers.GridGeoSampler(pairs, 48, 48), collate_fn=geo.stack_samples
    )
    (batch,) = grid
    assert batch["clean"].mean().item() == pytest.approx(clear_scene().mean().item(), abs=1e-4)
    assert len(batch["density"].unique()) == len(batch["bounds"]) == 4
    batches = samplers.RandomBatchGeoSampler(pairs.images, 32, batch_size=2, length=4)
    assert distinct(DataLoader(pairs, batch_sampler=batches, collate_fn=geo.stack_samples), 2) == 8
