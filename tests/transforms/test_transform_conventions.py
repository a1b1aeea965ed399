import pickle

import numpy as np
import PIL.Image
import pytest
import torch
from torchvision import tv_tensors
from torchvision.transforms import v2

from hazegen import functional as F
from hazegen import transforms as T
from hazegen.errors import HazegenWarning, InputError
from hazegen.transforms.despeckle import METHODS
from support import assert_stays_on_gpu, clear_scene, seeded

EVERY_EFFECT = {
    "factor": (1, 3),
    "periodic": False,
    "cloud_size": (8, 20),
    "airlight": "scene",
    "tint": (0.9, 1, 1),
    "tint_jitter": 0.1,
    "wavelengths": "rgb",
    "angstrom": (0, 2),
    "transmission_range": (0.1, 0.95),
    "clear_fraction": (0.1, 0.3),
    "shadow": 0.5,
    "misregistration": 1,
    "blur": 1,
    "noise": 0.01,
    "shot_noise": 1e-4,
    "jpeg_quality": (50, 90),
    "cloud_mask": True,
}
FIXED = {
    "haze": T.RandomHaze(),
    "every effect": T.RandomHaze(**EVERY_EFFECT),
    "ngo": T.RandomDepthHaze(depth="ngo"),
    "cloud": T.RandomCloud(),
    "speckle": T.RandomSpeckle(looks=(1, 4)),
    "whole looks": T.RandomSpeckle(looks=4, domain="amplitude"),
    "complex": T.RandomSpeckle(correlation=0.4, complex=True, second_draw=True),
    "uniform": T.RandomUniformSpeckle(),
    "log": T.RandomLogNoise(),
}
ALL = FIXED | {
    "level": T.RandomHaze(level="dense"),
    "cloud level": T.RandomCloud(level="moderate", cloud_mask=True),
    "cirrus": T.RandomCirrusHaze(torch.rand(20, 50, generator=seeded())),
}
each = pytest.mark.parametrize("transform", ALL.values(), ids=ALL)
each_fixed = pytest.mark.parametrize("transform", FIXED.values(), ids=FIXED)
IMAGE = clear_scene()[:, :33, :40]


@each
@pytest.mark.parametrize("dtype", [torch.float16, torch.float32, torch.float64, torch.uint8])
def test_the_record_replays_the_sample_exactly(transform, dtype, device):
    if device.type == "mps" and dtype == torch.float64:
        pytest.skip("MPS has no float64")
    image = v2.functional.to_dtype(IMAGE.repeat(2, 2, 1, 1, 1), dtype, scale=True).to(device)
    before = image.clone()
    degraded, record = transform.degrade(image)
    assert (degraded.shape, degraded.dtype, degraded.device) == (image.shape, dtype, image.device)
    assert all(value.shape[:2] == (2, 2) for value in record.values())
    assert torch.equal(transform.replay(image, record), degraded)
    assert torch.equal(image, before)
    assert not torch.equal(degraded[0, 0], degraded[0, 1])


@each
def test_a_generator_decides_the_draw_and_spares_the_global_one(transform):
    state = torch.get_rng_state()
    first = transform(IMAGE, generator=seeded(1))
    assert torch.equal(first, pickle.loads(pickle.dumps(transform))(IMAGE, generator=seeded(1)))
    assert not torch.equal(first, transform(IMAGE, generator=seeded(2)))
    assert torch.equal(state, torch.get_rng_state())


@each
@pytest.mark.filterwarnings("ignore:An image (got no haze|missed its level)")
def test_a_result_does_not_depend_on_its_batch_mates(transform):
    batches = [torch.stack([IMAGE, mate]) for mate in (IMAGE.flip(-1), torch.ones_like(IMAGE))]
    torch.testing.assert_close(*(transform(batch, generator=seeded())[0] for batch in batches))


@each
def test_nodata_stays_where_it_is(transform):
    image = IMAGE.clone()
    image[:, 5:12, :9] = torch.nan
    assert torch.equal(transform(image).isnan(), image.isnan())
    counts, valid = (image.nan_to_num(0.2) * 255).byte(), ~image[0].isnan()
    assert (transform.degrade(counts, valid=valid).image[:, ~valid] == 51).all()


@each
@pytest.mark.parametrize("size", [(1, 1), (2, 3), (16, 16)])
@pytest.mark.parametrize("value", [0.0, 0.5])
@pytest.mark.filterwarnings("ignore:An image (got no haze|missed its level)")
def test_tiny_and_constant_images_stay_finite(transform, size, value):
    assert transform(torch.full((3, *size), value)).isfinite().all()


@each
def test_an_empty_batch_stays_empty(transform):
    assert transform(torch.empty(0, 3, 16, 20)).shape == (0, 3, 16, 20)


@each_fixed
def test_nothing_leaves_the_gpu(transform):
    assert_stays_on_gpu(transform)


@pytest.mark.slow
def test_the_solver_runs_on_the_gpu():
    assert_stays_on_gpu(T.RandomHaze(level=["thin", "dense"], p=0.5), (2, 3, 12, 12))


@each
def test_autocast_changes_nothing(transform):
    with torch.autocast("cpu", torch.bfloat16):
        mixed = transform(IMAGE, generator=seeded())
    assert torch.equal(mixed, transform(IMAGE, generator=seeded()))


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["haze", "every effect", "cloud", "speckle", "whole looks", "uniform"]
)
def test_compiling_gives_one_graph_with_the_eager_result(name):
    compiled, results = torch.compile(ALL[name], backend="aot_eager", fullgraph=True), []
    for transform in (compiled, ALL[name]):
        torch.manual_seed(0)
        results.append(transform(IMAGE.repeat(2, 1, 1, 1)))
    torch._dynamo.reset()
    torch.testing.assert_close(*results, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("kind", [T.RandomHaze, T.RandomSpeckle])
def test_p_is_drawn_for_each_item(kind):
    batch = IMAGE[:, :8, :8].repeat(400, 1, 1, 1)
    degraded, record = kind(p=0.25).degrade(batch)
    assert torch.equal((degraded != batch).flatten(1).any(1), record["applied"])
    assert 70 < record["applied"].sum() < 130
    assert (record.get("transmission", record.get("speckle"))[~record["applied"]] == 1).all()


@pytest.mark.parametrize("mode", ["RGB", "L", "RGBA", "LA", "I;16", "F"])
def test_pictures_keep_their_mode_and_alpha(mode):
    picture = v2.functional.to_pil_image(IMAGE).convert(mode[0] if mode == "I;16" else mode)
    if mode == "I;16":
        picture = PIL.Image.fromarray(np.asarray(picture).astype(np.uint16) * 257)
    result = T.RandomSpeckle()(picture)
    assert (result.mode, result.size) == (mode, picture.size)
    assert result.tobytes() != picture.tobytes()
    if mode.endswith("A"):
        assert result.getchannel("A") == picture.getchannel("A")


@pytest.mark.parametrize("dtype, top", [(torch.uint8, 255), (torch.uint16, 65535)])
def test_integers_saturate_and_never_wrap(dtype, top):
    image = torch.full((1, 32, 32), top - 1, dtype=dtype)
    speckled, record = T.RandomSpeckle().degrade(image)
    assert torch.equal(speckled.float(), ((top - 1) * record["speckle"]).round().clamp(max=top))


def test_reflectance_counts_are_not_divided_by_65535_silently():
    counts = torch.full((3, 8, 8), 2000, dtype=torch.uint16)
    with pytest.warns(HazegenWarning, match="full_scale=10000"):
        T.RandomHaze()(counts)
    with pytest.warns(HazegenWarning, match="full_scale"):
        T.RandomHaze()(counts.float())
    assert T.RandomHaze(airlight=0.9, full_scale=10000)(counts).float().max() == 9000


@pytest.mark.parametrize(
    "wrap",
    [
        lambda t: v2.Compose([v2.Identity(), t]),
        lambda t: v2.RandomApply([t], p=1),
        lambda t: v2.RandomChoice([t, t]),
    ],
)
@pytest.mark.parametrize("transform", [T.RandomHaze(), T.RandomSpeckle(), T.Despeckle(looks=1)])
@pytest.mark.parametrize("as_image", [tv_tensors.Image, torch.clone])
def test_torchvision_containers_change_the_image_alone(wrap, transform, as_image):
    target = {
        "label": torch.tensor([3]),
        "mask": tv_tensors.Mask(torch.rand(33, 40) > 0.5),
        "boxes": [tv_tensors.BoundingBoxes([[1, 2, 8, 9]], format="XYXY", canvas_size=(33, 40))],
    }
    image = as_image(IMAGE)
    result = wrap(transform)({"target": target, "nested": (image, "name")})
    assert type(result["nested"][0]) is type(image)
    assert not torch.equal(result["nested"][0], IMAGE)
    assert all(result["target"][key] is target[key] for key in ("label", "mask"))
    assert result["target"]["boxes"][0] is target["boxes"][0]


@pytest.mark.parametrize("method", METHODS)
def test_despeckle_reaches_every_method_in_any_domain(method):
    image = 10 * F.add_speckle(IMAGE[:1] + 0.1).log10()
    result = T.Despeckle(method=method, domain="db")(image)
    assert torch.equal(result, METHODS[method](image, domain="db"))
    assert result.diff().abs().mean() < image.diff().abs().mean()


def test_the_second_draw_is_independent_and_the_slc_matches_the_image():
    clean = torch.full((1, 200, 200), 2.0)
    speckled, record = ALL["complex"].degrade(clean)
    torch.testing.assert_close(record["slc"].abs() ** 2, speckled)
    pair = torch.stack([speckled, record["degraded2"]]).flatten(1)
    assert pair.corrcoef()[0, 1].abs() < 0.03
    torch.testing.assert_close(pair.mean(1), torch.full((2,), 2.0), rtol=0.04, atol=0)


@pytest.mark.parametrize(
    "make, message",
    [
        (lambda: T.RandomHaze(density=-1), "density must be at least 0"),
        (lambda: T.RandomHaze(density=(2, 1)), "low, high"),
        (lambda: T.RandomHaze(density=1, level="thin"), "one of"),
        (lambda: T.RandomHaze(level="thinn"), "Did you mean 'thin'"),
        (lambda: T.RandomHaze(limits=(0.9, 0.8, 0.7)), "rising"),
        (lambda: T.RandomHaze(angstrom=1), "needs wavelengths"),
        (lambda: T.RandomHaze(wavelengths="rgb")(torch.rand(4, 8, 8)), "4 bands"),
        (lambda: T.RandomHaze()("scene.png"), "no image"),
        (lambda: T.RandomHaze()(np.zeros((8, 8, 3), "int32")), "int32"),
        (lambda: T.RandomHaze()(torch.zeros(3, 8, 8, dtype=torch.int64)), "int64"),
        (lambda: T.RandomHaze().replay(IMAGE, {}), "record"),
        (lambda: T.RandomDepthHaze(factor=2), "FFT field"),
        (lambda: T.RandomCirrusHaze(torch.ones(8, 8)), "constant"),
        (lambda: T.RandomSpeckle(looks=0), "looks must be above 0"),
        (lambda: T.RandomSpeckle(looks=2, complex=True), "one look"),
        (lambda: T.Despeckle(method="wavelet", wavelet="nope"), "Unknown wavelet"),
        (lambda: T.Despeckle(method="lee", windw=3), "Did you mean 'window'"),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises(InputError, match=message):
        make()


@pytest.mark.parametrize(
    ("transform", "name", "bad"),
    [
        (T.RandomHaze(), "p", 2),
        (T.Despeckle(method="lee"), "window", 4),
        (T.Despeckle(), "method", "lea"),
    ],
)
def test_a_bad_value_is_refused_when_it_is_set(transform, name, bad):
    before = getattr(transform, name)
    with pytest.raises(InputError, match=name):
        setattr(transform, name, bad)
    assert getattr(transform, name) == before


def test_another_despeckling_method_keeps_the_options_that_it_shares():
    image, despeckle = torch.rand(1, 32, 32) + 0.1, T.Despeckle(method="lee", window=5, looks=3)
    despeckle.method = "wavelet"
    assert torch.equal(despeckle(image), T.Despeckle(method="wavelet", looks=3)(image))
