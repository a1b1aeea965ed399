import json

import cv2
import numpy as np
import pytest
import torch
from scipy.spatial.distance import cosine
from skimage.metrics import peak_signal_noise_ratio
from torchvision.transforms import v2

from hazegen import datasets as D
from hazegen import io, metrics
from hazegen.errors import HazegenWarning, InputError
from support import clear_scene, landscape, write_geotiff


@pytest.fixture(scope="module")
def exported(haze_file, tmp_path_factory):
    folder = tmp_path_factory.mktemp("exported")
    D.export(haze_file, folder)
    return folder


def test_an_export_loads_as_the_pairs_of_its_file(exported, haze_file):
    pairs, stored = (
        D.FolderPairs(exported / "val/hazy", exported / "val/GT"),
        D.HDF5Pairs(haze_file, "val"),
    )
    assert len(pairs) == len(stored) == 6
    for key in ("clean", "degraded", "level"):
        assert torch.equal(pairs[4][key], stored[4][key].to(pairs[4][key].dtype))


def test_names_match_across_endings_and_strays_are_named(tmp_path):
    for name in (
        "a/1-inputs.png",
        "a/2-inputs.png",
        "a/9-inputs.png",
        "b/1-targets.jpg",
        "b/2-targets.png",
    ):
        io.write_image(tmp_path / name, clear_scene(int(name[2])))
    with pytest.warns(HazegenWarning, match="9-inputs.png"):
        pairs = D.FolderPairs(tmp_path / "a", tmp_path / "b", geometry=v2.RandomCrop(40))
    assert pairs.names == ["1", "2"] and pairs[1]["clean"].shape == (3, 40, 40)
    assert torch.equal(*map(pairs[1].get, ("clean", "degraded")))


@pytest.mark.slow
def test_folders_datasets_and_models_score_alike(exported, haze_file, run):
    stored = D.HDF5Pairs(haze_file, "test")
    each = [
        peak_signal_noise_ratio(s["clean"].numpy(), s["degraded"].numpy(), data_range=1)
        for s in stored
    ]
    of_model = D.evaluate(torch.nn.Identity(), haze_file)
    assert of_model.overall["psnr"] == pytest.approx(np.mean(each), abs=1e-3)
    assert of_model.levels["thin"]["psnr"] > of_model.levels["dense"]["psnr"]
    for truth in (exported / "test/GT", haze_file):
        scores = json.loads(
            run("evaluate", exported / "test/hazy", truth, "--json").split("Scoring")[0]
        )
        assert scores["overall"] == pytest.approx(of_model.overall, abs=1e-4)
        assert list(scores["levels"]) == ["thin", "moderate", "dense"]
    assert "input PSNR" in run("evaluate", exported / "test/hazy", haze_file)


def test_a_result_of_another_shape_or_row_is_refused(haze_file, tmp_path):
    with pytest.raises(InputError, match="full size"):
        D.evaluate(lambda image: image[..., ::2], haze_file)
    io.write_image(tmp_path / "77.png", clear_scene(0, 48))
    with pytest.raises(InputError, match="no row of the split"):
        D.evaluate(tmp_path, haze_file, split="val")


def test_the_spectral_angle_is_scipys_and_is_given_for_many_bands():
    one, other = torch.rand(2, 6, 12, 12).unbind()
    spectra = zip(one.flatten(1).T, other.flatten(1).T, strict=True)
    expected = np.degrees([np.arccos(1 - cosine(a, b)) for a, b in spectra]).mean()
    assert metrics.spectral_angle(one, other).item() == pytest.approx(expected, rel=1e-4)
    scores = D.evaluate(lambda image: image, [{"clean": one, "degraded": other}]).overall
    assert scores["sam"] == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*were clipped")
@pytest.mark.parametrize("bits", [8, 16])
@pytest.mark.parametrize("is_radar", [False, True])
def test_opencv_reads_a_png_export_back_to_the_values(bits, is_radar, tmp_path, run):
    deep = (clear_scene().repeat(2, 1, 1)[:4] * 4000 + 1).numpy().astype("uint16")
    source = write_geotiff(
        tmp_path / "a.tif", landscape().reflectivity.numpy() if is_radar else deep
    )
    options = {"degradation": "speckle"} if is_radar else {"sensor": "sentinel2", "density": 0.5}
    path = D.generate(
        source, tmp_path / "a.h5", D.Recipe(samples=3, tile=32, splits="1,0,0", **options)
    ).path
    assert "BasicSR" in run("export", path, tmp_path / "out")
    run("export", path, tmp_path / "out", "--bits", bits, "--overwrite")
    scale, clean = (
        json.loads((tmp_path / "out/scale.json").read_text())["scale"],
        D.HDF5Pairs(path)[1]["clean"],
    )
    picture = str(tmp_path / "out/train/GT/0000001.png")
    assert cv2.imread(picture).shape == (32, 32, 3)
    counts = cv2.imread(picture, cv2.IMREAD_UNCHANGED).reshape(32, 32, -1).transpose(2, 0, 1)
    expected = (clean.sqrt() if is_radar else clean[:3]).clamp_max(scale * (2**bits - 1))
    assert counts.dtype == f"uint{bits}" and counts.max() > 2**bits / 8
    np.testing.assert_allclose(counts * scale, expected, atol=0.51 * scale)


@pytest.mark.slow
def test_a_png_export_warns_of_clipping_and_needs_its_bands(haze_file, tmp_path):
    with pytest.warns(HazegenWarning, match="clipped"):
        D.export(haze_file, tmp_path / "a", bits=8, peak=0.5)
    with pytest.raises(InputError, match="one band or three"):
        D.export(haze_file, tmp_path / "b", bits=8, bands=[0, 1])


@pytest.mark.filterwarnings("error::hazegen.errors.HazegenWarning")
def test_clear_pairs_have_their_own_level_and_do_not_hide_the_gain():
    clean = 0.8 * clear_scene()
    pairs = [{"clean": clean, "degraded": clean + veil} for veil in (0.0, 0.1, 0.1)]
    scores = D.evaluate(lambda image: image - 0.09, pairs)
    assert scores.overall["count"] == 2 and scores.levels["clear"]["count"] == 1
    assert scores.overall["input_psnr"] == pytest.approx(20, abs=0.01)
    assert scores.overall["psnr"] == pytest.approx(40, abs=0.01)
    assert scores.levels["clear"]["psnr"] == pytest.approx(20.92, abs=0.01)
    assert "(1) count only as clear" in scores.protocol
