"""The public sets, as they are shipped."""

import pytest
import torch
from skimage.metrics import peak_signal_noise_ratio

from hazegen import datasets as D
from hazegen import io, models
from hazegen.errors import HazegenWarning, InputError

SEN12 = "ROIs1158_spring_{0}/{0}_{1}/ROIs1158_spring_{0}_{1}_p30.tif"
# The degraded and the clean folder, and their files for scene number n.
LAYOUTS = {
    "OTS": ("hazy", "clear", ["hazy/{n}_0.8_0.2.png", "hazy/{n}_1_0.04.png"], "clear/{n}.png"),
    "SOTS": ("hazy", "gt", ["hazy/{n}_1.png", "hazy/{n}_10.png"], "gt/{n}.png"),
    "NH-HAZE": ("all", "all", ["all/{n}_hazy.png"], "all/{n}_GT.png"),
    "O-HAZE": ("hazy", "GT", ["hazy/{n}_outdoor_hazy.png"], "GT/{n}_outdoor_GT.png"),
    "bare truth": ("all", "all", ["all/{n}_hazy.png"], "all/{n}.png"),
    "prefixes": ("all", "all", ["all/cloudy_{n}.png"], "all/cloud_free_{n}.png"),
    "results": ("out", "GT", ["out/{n}_hazy_dehazed.png"], "GT/{n}_GT.png"),
    "a method's name": ("out", "GT", ["out/{n}_hazy_FFA.png"], "GT/{n}_GT.png"),
    "SEN12MS-CR": (
        "ROIs1158_spring_s2_cloudy",
        "ROIs1158_spring_s2",
        [SEN12.format("s2_cloudy", "{n}")],
        SEN12.format("s2", "{n}"),
    ),
    "SEN12MS-CR's root": (".", ".", [SEN12.format("s2_cloudy", "{n}")], SEN12.format("s2", "{n}")),
    "RESIDE's root": (".", ".", ["hazy/{n}_0.8_0.2.png"], "clear/{n}.png"),
    "bare input": ("all", "all", ["all/{n}.png"], "all/{n}_GT.png"),
    "deeper truths": (
        "out",
        "set",
        ["out/s2_cloudy_{n}/ROIs1158_spring_s2_cloudy_{n}_p30.tif"],
        "set/" + SEN12.format("s2", "{n}"),
    ),
    "flat results": (
        "out",
        "ROIs1158_spring_s2",
        ["out/ROIs1158_spring_s2_cloudy_{n}_p30.tif"],
        SEN12.format("s2", "{n}"),
    ),
}


def grey(path, count):
    io.write_image(path, torch.full((3, 16, 16), count / 255))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_file_finds_its_own_clean_image(layout, tmp_path):
    first, second, hazy_names, clean_name = LAYOUTS[layout]
    for n in (1, 10, 11):
        grey(tmp_path / clean_name.format(n=n), 10 * n)
        for name in hazy_names:
            grey(tmp_path / name.format(n=n), 10 * n + 5)
    pairs = D.FolderPairs(tmp_path / first, tmp_path / second)
    lifts = [round(255 * (pair["degraded"] - pair["clean"]).mean().item()) for pair in pairs]
    assert lifts == [5] * 3 * len(hazy_names) and pairs.unmatched == []
    scores = D.evaluate(tmp_path / first, tmp_path / second).overall
    expected = peak_signal_noise_ratio(torch.zeros(1).numpy(), torch.ones(1).numpy(), data_range=51)
    assert (scores["count"], scores["psnr"]) == (len(lifts), pytest.approx(expected, abs=1e-3))


def test_results_are_never_scored_against_the_hazy_files_of_a_mixed_folder(tmp_path):
    for name, count in {"1_GT": 0, "1_hazy": 51, "2_hazy": 51}.items():
        grey(tmp_path / f"data/{name}.png", count)
        grey(tmp_path / f"out/{name}.png", count // 2)
    with pytest.warns(HazegenWarning, match="no partner.*1_GT.*2_hazy"):
        scores = D.evaluate(tmp_path / "out", tmp_path / "data").overall
    assert (scores["count"], round(scores["psnr"]), round(scores["input_psnr"])) == (1, 20, 14)


def test_each_result_is_set_beside_its_own_input(tmp_path):
    grey(tmp_path / "clear/7.png", 0)
    for number, count in ((1, 255), (10, 26)):
        grey(tmp_path / f"hazy/7_{number}.png", count)
        grey(tmp_path / f"out/7_{number}_FFA.png", 3)
    images = D.evaluate(tmp_path / "out", tmp_path / "clear").images
    assert [round(scores["input_psnr"]) for scores in images.values()] == [20, 0]


def test_a_file_is_never_its_own_partner(scenes):
    for pair_up in (D.FolderPairs, D.evaluate):
        with pytest.raises(InputError, match="its own partner"):
            pair_up(scenes, scenes / "*.png")


def test_two_methods_are_not_averaged_and_a_longer_name_is_no_partner(tmp_path):
    for name in ("gt/1", "gt/2", "two/1_FFA", "two/1_AOD", "stray/1", "stray/2_3"):
        grey(tmp_path / f"{name}.png", len(name))
    with pytest.raises(InputError, match="same partner"):
        D.evaluate(tmp_path / "two", tmp_path / "gt")
    with pytest.warns(HazegenWarning, match="2_3"):
        assert D.FolderPairs(tmp_path / "stray", tmp_path / "gt").names == ["1"]


def test_the_larger_truths_of_sots_are_cropped_at_the_centre(tmp_path):
    clear = torch.rand(3, 40, 48)
    io.write_image(tmp_path / "gt/1400.png", clear)
    io.write_image(tmp_path / "hazy/1400_1.png", clear[:, 10:-10, 10:-10])
    with pytest.raises(InputError, match="--common-size"):
        D.FolderPairs(tmp_path / "hazy", tmp_path / "gt")[0]
    pair = D.FolderPairs(tmp_path / "hazy", tmp_path / "gt", common_size="centre")[0]
    assert pair["clean"].shape == (3, 20, 28) and torch.equal(pair["clean"], pair["degraded"])


@pytest.mark.parametrize(
    "strays",
    [["gt/1_label", "gt/2_label", "gt/3_label"], ["gt/1_clean"], ["out/1_input", "out/2_input"]],
)
def test_an_exact_name_is_not_displaced_by_a_stray_file(strays, tmp_path):
    for n in (1, 2, 3):
        grey(tmp_path / f"gt/{n}.png", 0)
        grey(tmp_path / f"out/{n}.png", 51)
    for name in strays:
        grey(tmp_path / f"{name}.png", 255)
    with pytest.warns(HazegenWarning, match=f"no partner.*{strays[0][-7:]}"):
        images = D.evaluate(tmp_path / "out", tmp_path / "gt").images
    assert [round(scores["psnr"]) for scores in images.values()] == [14] * 3


def test_results_named_as_bare_inputs_are_scored_against_the_named_truths(tmp_path):
    for name, count in {"data/1": 51, "data/1_GT": 0, "out/1": 26}.items():
        grey(tmp_path / f"{name}.png", count)
    scores = D.evaluate(tmp_path / "out", tmp_path / "data").overall
    assert (round(scores["psnr"]), round(scores["input_psnr"])) == (20, 14)


def test_a_result_is_never_its_own_input_and_a_copy_of_that_is_no_result(tmp_path):
    for name, count in {"1_GT": 0, "1_hazy": 51, "1_hazy_dehazed": 26}.items():
        grey(tmp_path / f"all/{name}.png", count)
    scores = D.evaluate(tmp_path / "all/*_dehazed.png", tmp_path / "all").overall
    assert (round(scores["psnr"]), round(scores["input_psnr"])) == (20, 14)
    for name in ("gt/1_GT", "out/1_hazy", "out/1_hazy_FFA"):
        grey(tmp_path / f"{name}.png", len(name))
    with pytest.raises(InputError, match="same partner"):
        D.evaluate(tmp_path / "out", tmp_path / "gt")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Results over .* times as bright")
def test_the_hazy_files_of_one_truth_are_held_out_together(tmp_path):
    for n in range(10):
        grey(tmp_path / f"clear/{n}.png", n)
        for number in range(4):
            grey(tmp_path / f"hazy/{n}_{number}.png", 99 + number)
    pairs = D.FolderPairs(tmp_path / "hazy", tmp_path / "clear")
    held = models.train(pairs, steps=1, width=2).scores.images
    assert len(held) == 4 and len({name.split("_")[0] for name in held}) == 1


def test_restored_clean_images_are_not_scored_in_place_of_the_results(tmp_path):
    for name, count in {"gt/1_GT": 0, "out/1_GT": 3, "out/1_hazy": 51}.items():
        grey(tmp_path / f"{name}.png", count)
    with pytest.warns(HazegenWarning, match="no partner.*1_GT"):
        assert round(D.evaluate(tmp_path / "out", tmp_path / "gt").overall["psnr"]) == 14
