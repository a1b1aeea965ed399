"""`restore`, `evaluate`, `assess` and a direct call treat a model alike."""

import copy
import tempfile
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from torch import nn

from hazegen import datasets as D
from hazegen import functional as F
from hazegen import io, models, scenes
from hazegen.errors import HazegenError, HazegenWarning, InputError, ScaleError
from hazegen.spec import PixelSpec
from support import clear_scene, landscape, seeded, write_geotiff

DATA = Path(__file__).parents[1] / "data"


@pytest.fixture
def despeckler():
    return models.load(DATA / "despeckler-v1.safetensors").requires_grad_(False)


@pytest.fixture
def dehazer():
    return models.load(DATA / "dehazer-v1.safetensors").requires_grad_(False)


def speckled(height=45, width=70):
    image = F.add_speckle(landscape().reflectivity[:, :height, :width], looks=4, generator=seeded())
    image[:, 30:, 60:] = torch.nan
    return image


def restored(model, image, folder, **options):
    source = write_geotiff(folder / "in.tif", image.numpy())
    scenes.restore(model, source, folder / "out.tif", overwrite=True, **options)
    return io.read_image(folder / "out.tif", domain=options.get("domain")).pixels


@pytest.mark.parametrize(("square", "size"), [(None, (64, 96)), (48, (48, 48)), (80, (80, 80))])
def test_every_way_gives_a_network_the_same_tensors(square, size, tmp_path):
    image, seen = speckled(), []

    def network(batch):
        seen[-1].append(batch.clone())
        return batch.mul_(1.01)

    options = {"domain": "intensity", "square": square}
    for way in (
        lambda: restored(network, image, tmp_path, **options),
        lambda: D.evaluate(network, [{"clean": 1.1 * image, "degraded": image}], **options),
        lambda: scenes.assess(tmp_path / "in.tif", network, **options),
    ):
        seen.append([])
        way()
    by_restore, by_evaluate, by_assess = map(torch.cat, seen)
    assert by_restore.shape[2:] == size and by_restore.isfinite().all()
    assert torch.equal(by_restore, by_evaluate) and torch.equal(by_restore, by_assess)


@pytest.mark.slow
@given(st.integers(1, 120), st.integers(1, 120), st.integers(16, 70))
def test_squares_leave_no_seam_at_any_size(height, width, square):
    def blur(batch):
        assert batch.shape == (1, 2, square, square)
        return nn.functional.avg_pool2d(nn.functional.pad(batch, [1] * 4, "replicate"), 3, 1)

    image = torch.rand(2, height, width, generator=seeded())
    with tempfile.TemporaryDirectory() as folder:
        result = restored(blur, image, Path(folder), square=square)
    expected = ndimage.uniform_filter(image.numpy(), (0, 3, 3))
    np.testing.assert_allclose(result, expected, atol=1e-5)


def test_square_is_refused_where_it_has_no_meaning(tmp_path):
    with pytest.raises(InputError, match="leave out --block"):
        restored(abs, speckled(), tmp_path, square=64, block=128)
    with pytest.raises(InputError, match="goes with a model"):
        D.evaluate(tmp_path, tmp_path, square=64)
    with pytest.raises(InputError, match="go with a model"):
        scenes.assess(tmp_path / "in.tif", square=64)


def test_a_network_for_just_the_size_of_its_pairs_is_still_scored():
    clean = clear_scene(0, 48)
    pairs = [{"clean": clean, "degraded": clean + 0.1}]
    offset = torch.full((48, 48), 0.09)
    assert D.evaluate(lambda x: x - offset, pairs).overall["psnr"] == pytest.approx(40, abs=0.01)
    cropped = D.evaluate(lambda x: x[..., 2:-2, 2:-2], pairs, common_size="centre")
    assert cropped.overall["psnr"] == pytest.approx(20, abs=0.01)
    with pytest.raises(RuntimeError, match="give that as square="):
        D.evaluate(lambda x: x - offset[:40, :40], pairs)


WRAPPERS = {
    "plain": lambda model: model,
    "compiled": lambda model: torch.compile(model, backend="eager"),
    "parallel": nn.DataParallel,
    "averaged": torch.optim.swa_utils.AveragedModel,
    "sequential": lambda model: nn.Sequential(model, nn.Identity()),
    "function": lambda model: lambda batch: model(batch),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("error::hazegen.errors.HazegenWarning")
@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_a_wrapped_model_is_told_the_domain(wrapper, despeckler, tmp_path):
    decibels = 10 * speckled(45, 60).log10()
    expected = despeckler(decibels, domain="db")
    wrapped = WRAPPERS[wrapper](despeckler)
    torch.testing.assert_close(restored(wrapped, decibels, tmp_path, domain="db"), expected)
    pairs = [{"clean": expected + 0.01, "degraded": decibels}]
    assert D.evaluate(wrapped, pairs, domain="db").overall["psnr"] > 55
    assert vars(scenes.assess(tmp_path / "in.tif", wrapped, domain="db")) == pytest.approx(
        vars(scenes.assess(tmp_path / "in.tif", tmp_path / "out.tif", domain="db")), abs=1e-4
    )
    torch.compiler.reset()


@pytest.mark.parametrize("wrapper", ["parallel", "function"])
def test_a_wrapped_model_finds_its_bands(wrapper, dehazer):
    image, order = clear_scene(0, 32)[[0, 1, 2, 0]] * 0.5, [2, 0, 3, 1]

    class Pairs(list):
        spec = PixelSpec(band_names=tuple(dehazer.spec.band_names[band] for band in order))

    pairs = Pairs([{"clean": dehazer(image)[order] + 0.001, "degraded": image[order]}])
    scores = D.evaluate(WRAPPERS[wrapper](dehazer), pairs)
    assert scores.overall["psnr"] == pytest.approx(60, abs=0.01)


def test_a_wrapper_that_changes_the_pixels_is_not_overruled(despeckler, tmp_path):
    image = speckled(45, 60)
    with pytest.warns(HazegenWarning, match="like= or domain="):
        result = restored(
            lambda x: despeckler(x.square()).sqrt(), image.sqrt(), tmp_path, domain="amplitude"
        )
    torch.testing.assert_close(result.square(), despeckler(image), rtol=1e-4, atol=0)


@pytest.mark.parametrize(("dtype", "error"), [(torch.float16, 0.01), (torch.bfloat16, 0.05)])
def test_half_precision_only_rounds(dtype, error, despeckler, dehazer, tmp_path):
    image = 1e6 * speckled()
    result = restored(copy.deepcopy(despeckler).to(dtype), image, tmp_path, domain="intensity")
    torch.testing.assert_close(result, despeckler(image), rtol=error, atol=0, equal_nan=True)
    hazy = clear_scene(0, 40)[[0, 1, 2, 0]]
    expected = dehazer(hazy)
    torch.testing.assert_close(dehazer.to(dtype)(hazy), expected, rtol=0, atol=error)


def test_every_way_refuses_the_wrong_scale(despeckler, dehazer, tmp_path):
    counts = 255 * clear_scene(0, 32)[[0, 1, 2, 0]]
    pairs = [{"clean": counts, "degraded": counts}]
    for way in (
        lambda: dehazer(counts),
        lambda: D.evaluate(dehazer, pairs, data_range=255),
        lambda: D.evaluate(nn.DataParallel(dehazer), pairs, data_range=255),
        lambda: restored(nn.Sequential(dehazer), counts, tmp_path, scale=1),
    ):
        with pytest.raises(ScaleError, match="averages"):
            way()
    with pytest.raises(ScaleError, match="decibels"):
        despeckler(10 * speckled().log10())


@pytest.mark.parametrize(
    "error", [MemoryError(), torch.OutOfMemoryError(), RuntimeError("MPS backend out of memory")]
)
def test_running_out_of_memory_names_the_option(error, tmp_path):
    def greedy(batch):
        raise error

    with pytest.raises(type(error), match="--block"):
        restored(greedy, speckled(), tmp_path)
    with pytest.raises(HazegenError, match="square="):
        D.evaluate(greedy, [{"clean": speckled(), "degraded": speckled()}])
    with pytest.raises(HazegenError, match="square="):
        scenes.assess(tmp_path / "in.tif", greedy, domain="intensity")


def test_assess_scores_a_strip_and_refuses_a_pixel(tmp_path):
    strip = torch.empty(1, 1, 400).exponential_().numpy()
    source = write_geotiff(tmp_path / "strip.tif", strip)
    found = scenes.assess(source, torch.ones_like, domain="intensity")
    assert found.ratio_mean == pytest.approx(strip.mean()) and abs(found.ratio_structure) < 0.2
    with pytest.raises(InputError, match="1 x 1 pixels"):
        pixel = write_geotiff(tmp_path / "pixel.tif", strip[..., :1])
        scenes.assess(pixel, torch.ones_like, domain="intensity")


@pytest.mark.parametrize(("name", "as_zip"), [("net.pth", True), ("net.bin", False)])
def test_a_checkpoint_is_not_called_damaged(name, as_zip, tmp_path):
    torch.save({"weight": torch.ones(1)}, tmp_path / name, _use_new_zipfile_serialization=as_zip)
    with pytest.raises(InputError, match=r"checkpoint.*scenes\.restore") as refusal:
        models.load(tmp_path / name)
    assert "is damaged" not in str(refusal.value)
