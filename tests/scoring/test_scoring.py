"""`evaluate` gives the right number, or none."""

import numpy as np
import pytest
import rasterio
import torch
from skimage.color import rgb2ycbcr
from skimage.metrics import peak_signal_noise_ratio as psnr
from skimage.metrics import structural_similarity

from hazegen import datasets as D
from hazegen import io, metrics
from hazegen.errors import HazegenWarning, InputError, ScaleError
from support import clear_scene, landscape, write_geotiff

NAMES = ("B02", "B03", "B04", "B08")


def ssim(one, other, peak):
    paper = {"gaussian_weights": True, "use_sample_covariance": False}
    return structural_similarity(one, other, data_range=peak, channel_axis=0, **paper)


def noisy_pair(bands=3, top=255, dtype="uint8", size=(75, 139)):
    generator = np.random.default_rng(0)
    clean = generator.uniform(0.2, 0.8, (bands, *size))
    noise = generator.normal(0, 0.03, clean.shape) * np.linspace(0, 1, size[1])
    return [(top * each).astype(dtype) for each in (clean + noise, clean)]


def files(folder, result, clean, names=None, **profile):
    paths = (
        write_geotiff(folder / "a.tif", result, **profile),
        write_geotiff(folder / "b.tif", clean),
    )
    for path, descriptions in zip(paths, names or (), strict=False):
        with rasterio.open(path, "r+") as file:
            file.descriptions = descriptions
    return paths


def samples(count=2):
    cleans = [clear_scene(seed, 32) for seed in range(count)]
    return [{"clean": clean, "degraded": 0.7 * clean + 0.25} for clean in cleans]


def test_blocks_give_the_scores_of_the_whole_and_stay_small(tmp_path, monkeypatch):
    result, clean = noisy_pair(5, 1, "float32")
    read, windows = io.ImageReader.read, []
    monkeypatch.setattr("hazegen.scoring.scores._BLOCK_VALUES", 5 * 32**2)
    monkeypatch.setattr(io.ImageReader, "read", lambda r, w: windows.append(w[2:]) or read(r, w))
    angle = metrics.spectral_angle(torch.tensor(result), torch.tensor(clean)).item()
    expected = {"psnr": psnr(clean, result, data_range=1), "ssim": ssim(result, clean, 1)}
    expected |= {"mae": abs(result - clean).mean(), "rmse": ((result - clean) ** 2).mean() ** 0.5}
    scores = D.evaluate(*files(tmp_path, result, clean)).overall
    assert scores == pytest.approx({"count": 1, "sam": angle} | expected, rel=1e-5)
    assert np.max(windows) == 42


@pytest.mark.parametrize(
    ("top", "dtype", "options"),
    [
        (255, "uint8", {}),
        (255, "uint8", {"domain": "amplitude"}),
        (10000, "uint16", {"scale": 1e-4}),
        (10000, "uint16", {}),
        (255, "float32", {}),
    ],
)
def test_a_peak_in_counts_means_what_it_does_in_scikit_image(top, dtype, options, tmp_path):
    result, clean = noisy_pair(3, top, dtype)
    scores = D.evaluate(*files(tmp_path, result, clean), data_range=top, **options).overall
    assert scores["psnr"] == pytest.approx(psnr(clean, result, data_range=top), abs=1e-3)
    assert scores["ssim"] == pytest.approx(ssim(result, clean, top), abs=1e-4)


def test_a_peak_that_does_not_fit_the_pixels_is_refused(tmp_path):
    with pytest.raises(ScaleError, match="--data-range"):
        D.evaluate(lambda x: x, samples(), data_range=255)
    with pytest.raises(ScaleError, match="--data-range"):
        D.evaluate(lambda x: x, [{name: 255 * x for name, x in samples()[0].items()}])
    pairs = D.FolderPairs(*files(tmp_path, *noisy_pair(13, 10000, "uint16")))
    with pytest.raises(ScaleError, match="ambiguous"), pytest.warns(HazegenWarning):
        D.evaluate(lambda x: x, pairs)


def test_the_y_channel_without_a_border_is_that_of_the_papers(tmp_path, run):
    result, clean = noisy_pair()
    luma = [rgb2ycbcr(x, channel_axis=0)[:1, 4:-4, 4:-7] for x in (result, clean)]
    flags = ["--y-channel", "--crop-border", 4, "--common-size", "top-left"]
    printed = run("evaluate", *files(tmp_path, result[..., :-3], clean), *flags)
    assert f"{psnr(*luma, data_range=255):.2f}   {ssim(*luma, 255):.4f}" in printed
    assert "Y channel" in printed


def test_bands_are_matched_by_name_or_refused(tmp_path):
    result, clean = noisy_pair(4, 1, "float32")
    scores = D.evaluate(*files(tmp_path, result[::-1], clean, [NAMES[::-1], NAMES])).overall
    assert scores["psnr"] == pytest.approx(psnr(clean, result, data_range=1), abs=1e-3)
    with pytest.raises(InputError, match=r"has the bands.*B11"):
        D.evaluate(*files(tmp_path, result, clean, [(*NAMES[:3], "B11"), NAMES]))
    result, clean = noisy_pair()
    with pytest.warns(HazegenWarning, match="taken to hold blue, green, red"):
        scores = D.evaluate(*files(tmp_path, result, clean, [[""] * 3, ["blue", "green", "red"]]))
    assert scores.overall["psnr"] == pytest.approx(psnr(clean, result), abs=1e-3)
    with pytest.raises(InputError, match="has the bands VH"):
        D.evaluate(*files(tmp_path, result[:1], clean[:1], [["VH"], ["VV"]]), domain="intensity")


def test_other_ground_is_refused_and_a_small_shift_is_named(tmp_path):
    def shifted(metres, side=10):
        place = rasterio.Affine(side, 0, 500000 + metres, 0, -side, 4000000)
        return D.evaluate(*files(tmp_path, *noisy_pair(), transform=place))

    for elsewhere in ((100_000,), (0, 20)):
        with pytest.raises(InputError, match="other ground"):
            shifted(*elsewhere)
    with pytest.warns(HazegenWarning, match="lies 2.0 pixels"):
        assert shifted(20) == shifted(0)


@pytest.mark.parametrize("hole", [np.nan, np.inf])
def test_holes_lower_every_score_unless_the_input_has_them(hole, tmp_path):
    result, clean = noisy_pair(4, 1, "float32")
    whole = D.evaluate(*files(tmp_path, result, clean)).overall
    result[..., 70:] = hole  # The worse half.
    paths = files(tmp_path, result, clean)
    with pytest.warns(HazegenWarning, match="worst value"):
        holed = D.evaluate(*paths).overall
    assert holed["psnr"] < whole["psnr"] and holed["ssim"] < whole["ssim"]
    assert holed["sam"] > whole["sam"]
    rest = psnr(clean[..., :70], result[..., :70], data_range=1)
    assert D.evaluate(*paths, degraded=paths[0]).overall["psnr"] == pytest.approx(rest, abs=1e-3)


def test_a_model_that_fails_on_an_image_does_not_beat_its_input():
    results = iter([1, torch.nan])
    with pytest.warns(HazegenWarning, match="worst value"):
        scores = D.evaluate(lambda x: x * next(results), samples()).overall
    assert scores["count"] == 2 and scores["psnr"] < scores["input_psnr"]


def test_a_perfect_image_counts_as_100_db_and_an_empty_one_not_at_all():
    flat = torch.full((3, 16, 16), 0.5)
    truths = (flat, flat + 0.1, flat * torch.nan)
    pairs = [{"clean": clean, "degraded": flat / 2} for clean in truths]
    with pytest.warns(HazegenWarning) as said:
        scores = D.evaluate(lambda x: 2 * x, pairs).overall
    assert (scores["count"], scores["psnr"]) == (2, pytest.approx((100 + 20) / 2))
    assert "no data" in str(said[0].message) and "equals its truth" in str(said[1].message)


@pytest.mark.parametrize("factor", [255, 1 / 255, 9000])
def test_results_near_a_common_factor_are_said_to_be_on_another_scale(factor):
    pairs = [{"clean": each["clean"], "degraded": 1.05 * each["clean"]} for each in samples()]
    with pytest.warns(HazegenWarning, match="another scale"):
        D.evaluate(lambda x: factor * x, pairs)


def test_cloud_that_is_left_over_dark_ground_is_not_blamed_on_a_scale():
    water = torch.full((3, 32, 32), 0.003)
    pairs = [*samples(), {"clean": water, "degraded": 255 * water}]
    with pytest.warns(HazegenWarning, match=r"over 20 times as bright.*\(1\): 0000002") as said:
        D.evaluate(lambda x: x, pairs)
    assert not any("scale" in str(each.message) for each in said)


def test_clamping_is_an_option_and_is_stated():
    pairs = [{"clean": torch.full((3, 16, 16), 0.9), "degraded": torch.full((3, 16, 16), 0.95)}]
    free, clamped = (D.evaluate(lambda x: 2 * x, pairs, clamp=clamp) for clamp in (False, True))
    assert (round(free.overall["psnr"]), round(clamped.overall["psnr"])) == (0, 20)
    assert "are not clamped" in free.protocol and "are clamped" in clamped.protocol


def test_the_result_is_found_among_several_outputs():
    expected = D.evaluate(lambda x: x, samples())
    for model in (lambda x: [x[..., ::2, ::2], x], lambda x: {"image": x, "t": x[:, :1], "n": 1}):
        assert D.evaluate(model, samples()) == expected
    assert D.evaluate(lambda x: (x / 2, x), samples(), pick=-1) == expected
    with pytest.raises(InputError, match="pick="):
        D.evaluate(lambda x: (x / 2, x), samples())


def test_one_scene_is_scored_against_its_product_whatever_its_name(tmp_path):
    result, clean = noisy_pair(4, 10000, "uint16")
    (product := tmp_path / "T33UVP_20200101").mkdir()
    for name, band in zip(NAMES, clean, strict=True):
        write_geotiff(product / f"{name}.tif", band[None])
    path = files(tmp_path, (result / 1e4).astype("float32"), clean, [NAMES])[0]
    expected = psnr(clean, result, data_range=10000)
    assert D.evaluate(path, product).overall["psnr"] == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("y_channel", [False, True])
def test_holes_over_flat_colour_lower_the_scores(y_channel):
    clean = torch.tensor([0.3, 0.55, 0.3]).view(3, 1, 1).repeat(1, 64, 64)
    pairs = [{"clean": clean, "degraded": clean + 0.15 * torch.randn(3, 64, 64)}]
    whole = D.evaluate(lambda x: x, pairs, y_channel=y_channel).overall
    with pytest.warns(HazegenWarning, match="worst value"):
        holed = D.evaluate(
            lambda x: x.where(torch.arange(64) < 8, torch.nan), pairs, y_channel=y_channel
        ).overall
    assert holed["psnr"] < whole["psnr"] and holed["ssim"] < 0 < whole["ssim"]


def test_a_false_colour_image_is_matched_by_its_names(tmp_path):
    result, clean = noisy_pair(3, 1, "float32")
    names = [("red", "green", "nir"), ("nir", "red", "green")]
    scores = D.evaluate(*files(tmp_path, result[[1, 2, 0]], clean, names)).overall
    assert scores["psnr"] == pytest.approx(psnr(clean, result, data_range=1), abs=1e-3)
    with pytest.raises(InputError, match="has the bands"):
        D.evaluate(*files(tmp_path, result, clean, [("red", "green", "blue"), names[1]]))


def test_a_peak_of_255_is_refused_for_16_bits(tmp_path):
    with pytest.raises(ScaleError, match="false PSNR"):
        D.evaluate(*files(tmp_path, *noisy_pair(4, 10000, "uint16")), data_range=255)


def test_a_result_that_was_clipped_at_zero_has_no_holes(tmp_path):
    result, clean = noisy_pair(4, 10000, "uint16")
    result[0, :9, :9] = 0
    scores = D.evaluate(*files(tmp_path, result, clean), sensor="sentinel2").overall
    assert scores["psnr"] == pytest.approx(psnr(clean, result, data_range=10000), abs=1e-3)
    result[:, :9, :9] = 0
    with pytest.warns(HazegenWarning, match="worst value"):
        D.evaluate(*files(tmp_path, result, clean), sensor="sentinel2")


def test_each_row_of_a_dataset_has_its_own_place(tmp_path):
    for row in range(2):
        place = rasterio.Affine(10, 0, 500000 + 9000 * row, 0, -10, 4000000)
        for folder, pixels in zip(("out", "clear"), noisy_pair(), strict=True):
            (tmp_path / folder).mkdir(exist_ok=True)
            write_geotiff(tmp_path / f"{folder}/{row}.tif", pixels, transform=place)
    pairs = D.FolderPairs(tmp_path / "out", tmp_path / "clear")
    scores = D.evaluate(tmp_path / "out", pairs).overall
    assert scores["psnr"] == pytest.approx(psnr(*noisy_pair()), abs=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*were clipped")
def test_exported_sar_scores_as_its_file_does_or_is_refused(tmp_path):
    source = write_geotiff(tmp_path / "a.tif", landscape(0, 192).reflectivity.numpy())
    recipe = D.Recipe(degradation="speckle", samples=9, tile=32, splits="1,1,1")
    path = D.generate(source, tmp_path / "a.h5", recipe).path
    D.export(path, tmp_path / "floats")
    results, expected = tmp_path / "floats/val/speckled", D.evaluate(lambda x: x, path, split="val")
    for truth in (path, tmp_path / "floats/val/GT"):
        assert D.evaluate(results, truth).overall == pytest.approx(expected.overall, abs=1e-4)
    with pytest.raises(InputError, match="other ground"):
        D.evaluate(results, path, split="test")
    D.export(path, tmp_path / "bytes", bits=8, peak=1)
    with pytest.raises(ScaleError, match=r"scale\.json"):
        D.evaluate(tmp_path / "bytes/val/speckled", path)
    told = D.evaluate(tmp_path / "bytes/val/speckled", path, domain="amplitude", scale=1 / 255)
    assert told.overall["psnr"] == pytest.approx(expected.overall["psnr"], abs=0.1)
