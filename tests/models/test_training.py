import pytest
import torch

from hazegen import datasets as D
from hazegen import functional as F
from hazegen import io, models
from hazegen import transforms as T
from hazegen.errors import HazegenWarning, InputError, ScaleError
from panels import assert_panels_show, find_panels, read_panels
from support import clear_scene, landscape, seeded

QUICK = {"steps": 3, "width": 4, "device": "cpu"}


def lifted(lift, count=4, size=32):
    cleans = [clear_scene(seed, size) for seed in range(count)]
    return [{"clean": clean, "degraded": clean + lift} for clean in cleans]


def same_weights(one, other):
    return all(map(torch.equal, one.state_dict().values(), other.state_dict().values()))


@pytest.mark.slow
def test_the_command_learns_and_writes_scores_a_model_and_a_picture(haze_file, tmp_path, run):
    path = tmp_path / "new/m.safetensors"
    printed = run("train", haze_file, path, "--steps", 40, "--width", 8, "--learning-rate", 0.01)
    assert "on synthetic pairs" in printed and "say little of real imagery" in printed
    model = models.load(path)
    scores = D.evaluate(model, haze_file, split="val")
    assert scores.overall["psnr"] > scores.overall["input_psnr"] + 2
    assert "dense" in printed and f"{scores.levels['dense']['psnr']:.2f}" in printed
    assert model.recipe == D.HDF5Pairs(haze_file).recipe
    inputs, results, truths = read_panels(tmp_path / "new/m.train.png").unflatten(0, (3, 6))
    val = D.HDF5Pairs(haze_file, "val")[:]
    shown = find_panels(inputs, val["degraded"])
    assert sorted(shown) == list(range(6))
    assert_panels_show(truths, val["clean"][shown])
    assert_panels_show(results, model(val["degraded"][shown]).detach())
    assert "exists already" in run("train", haze_file, path, status=2)
    assert ".safetensors" in run("train", haze_file, haze_file, "--overwrite", status=2)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::hazegen.errors.HazegenWarning")
@pytest.mark.parametrize("fresh", [False, True])
def test_the_seed_alone_decides_the_model(scenes, fresh):
    pairs = D.PairedDataset(D.ImageTiles(scenes, tile=96), T.RandomHaze(), fresh=fresh)

    def trained(seed):
        torch.rand(1)
        before = torch.get_rng_state()
        model = models.train(pairs, seed=seed, crop=32, **QUICK | {"steps": 2}).model
        assert torch.equal(before, torch.get_rng_state())
        return model

    first = trained(0)
    assert same_weights(first, trained(0)) and not same_weights(first, trained(1))
    assert first.spec.band_names == ("red", "green", "blue")


def test_what_lies_under_the_mask_is_not_learned():
    def trained(hidden):
        pairs = lifted(0.1)
        for pair in pairs:
            pair["valid"] = (torch.arange(32) < 20).expand(1, 32, 32)
            pair |= {key: pair[key].where(pair["valid"], hidden) for key in ("clean", "degraded")}
        return models.train(pairs, **QUICK)

    result = trained(0)
    assert same_weights(result.model, trained(9).model)
    assert result.scores.overall["psnr"] > result.scores.overall["input_psnr"]


def test_the_state_that_is_best_on_the_validation_pairs_is_kept():
    options = QUICK | {"steps": 10}
    helped = models.train(lifted(0.2), validation=lifted(0.2), **options)
    harmed = models.train(lifted(0.2), validation=lifted(-0.2), **options)
    last = D.evaluate(helped.model, lifted(-0.2)).overall["psnr"]
    assert (helped.step, harmed.step) == (10, 2) and harmed.scores.overall["psnr"] > last + 0.5


def test_folders_of_images_of_several_sizes_are_trained_on(tmp_path):
    for number, size in enumerate((48, 20, 33, 64)):
        pair = lifted(0.1, 1, size)[0]
        for side, image in pair.items():
            io.write_image(tmp_path / f"{side}/{number}.png", image[:, 3:])
    scores = models.train(D.FolderPairs(tmp_path / "degraded", tmp_path / "clean"), **QUICK).scores
    assert scores.overall["psnr"] > scores.overall["input_psnr"]


@pytest.mark.slow
def test_a_file_with_no_val_split_holds_some_of_train_out(scenes, tmp_path):
    path = D.generate(scenes, tmp_path / "a.h5", D.Recipe(samples=20, tile=32, splits="1,0,0")).path
    with pytest.warns(HazegenWarning, match="no val split"):
        assert models.train(path, **QUICK).scores.overall["count"] == 2


def test_pairs_that_cannot_be_learned_from_are_refused_at_once():
    with pytest.raises(ScaleError, match="Scale them"):
        models.train(lifted(100))
    with pytest.raises(InputError, match="give more"):
        models.train(lifted(0.1, 1))
    with pytest.raises(InputError, match="must be a dict"):
        models.train(torch.rand(4, 3, 8, 8))


@pytest.fixture(scope="module")
def despeckler():
    """Its targets are as speckled as its inputs."""
    clean = (
        landscape(0, 200).reflectivity.unfold(1, 32, 32).unfold(2, 32, 32).reshape(-1, 1, 32, 32)
    )
    looks = F.add_speckle(
        clean.sqrt().expand(2, -1, -1, -1, -1), domain="amplitude", generator=seeded()
    )
    pairs = [{"degraded": one, "degraded2": other} for one, other in zip(*looks, strict=True)]
    options = QUICK | {"steps": 50, "learning_rate": 0.01}
    with pytest.warns(HazegenWarning, match="against the other look"):
        return models.train(pairs, domain="amplitude", **options).model.requires_grad_(False)


def test_the_despeckler_keeps_the_mean_intensity(despeckler):
    result = despeckler(F.add_speckle(torch.full((1, 150, 150), 7.0)), domain="intensity")
    # The median of one look is 31 % lower, and its spread equals its mean.
    assert result.mean() == pytest.approx(7, rel=0.1) and result.std() < 7 / 3


@pytest.mark.parametrize("scale", [1e-20, 1e12])
def test_the_despeckler_ignores_scale_domain_and_other_bands(despeckler, scale):
    image = F.add_speckle(landscape().reflectivity[:, :45, :70]).repeat(2, 1, 1)
    image[0, :9, :9], image[1, 30:] = torch.nan, 0
    expected = torch.stack([despeckler(band.sqrt()) ** 2 for band in image])
    scaled = despeckler(scale * image, domain="intensity") / scale
    decibels = 10 ** (despeckler(10 * (scale * image).log10(), domain="db") / 10) / scale
    for result in (scaled, decibels):
        torch.testing.assert_close(result, expected, rtol=1e-3, atol=1e-6, equal_nan=True)
    assert torch.equal(expected.isnan(), image.isnan())
