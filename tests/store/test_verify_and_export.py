import csv
import shutil
import zlib

import h5py
import numpy as np
import pytest
import rasterio
import torch

from hazegen import datasets as D
from hazegen import io
from hazegen.errors import DatasetError, InputError
from hazegen.store.format import checksum
from support import arrays, clear_scene, write_geotiff


@pytest.fixture
def copy(haze_file, tmp_path):
    return shutil.copy(haze_file, tmp_path / "copy.h5")


def rewrite(path, split, row, **values):
    """Change a sample and mend its checksum, as a faulty writer would."""
    with h5py.File(path, "r+") as file:
        group = file[split]
        for name, value in values.items():
            group[name][row] = value
        group["checksum"][row] = checksum({name: group[name][row] for name in group})


def flip_a_byte(path, name, row):
    with h5py.File(path) as file:
        offset = file[name].id.get_chunk_info(row).byte_offset + 100
    data = bytearray(path.read_bytes())
    data[offset] ^= 1
    path.write_bytes(data)


def test_the_checksum_is_as_the_manual_says(haze_file):
    with h5py.File(haze_file) as file:
        row = {name: file["val"][name][1] for name in sorted(file["val"])}
    stored = row.pop("checksum")
    assert stored == zlib.crc32(
        b"".join(v if type(v) is bytes else v.tobytes() for v in row.values())
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["clean", "degraded", "transmission"])
def test_one_flipped_bit_is_found(copy, name, run):
    assert "is sound" in run("verify", copy)
    flip_a_byte(copy, f"train/{name}", 5)
    assert "damaged: train sample 5." in run("verify", copy, status=1)
    assert "fails its checksum" in run("export", copy, status=2)
    with pytest.raises(DatasetError, match="sample 5"):
        D.HDF5Pairs(copy, check=True)[5]


@pytest.mark.slow
def test_a_broken_compressed_chunk_is_found(haze_file, scenes, tmp_path):
    path = D.generate(scenes, tmp_path / "z.h5", D.load_recipe(haze_file, compression="gzip")).path
    flip_a_byte(path, "test/clean", 1)
    assert D.verify(path) == ["The stored data cannot be read: test sample 1."]


@pytest.mark.parametrize(
    "values, expected",
    [
        ({"hde": 0.5}, ["HDE differs"]),
        ({"level": 2}, ["outside the stated level", "not balanced"]),
        ({"source": "leak"}, ["train and val share ground"]),
    ],
)
def test_verify_names_a_false_claim(copy, values, expected):
    if "source" in values:
        values = {"source": arrays(copy)["train/source"][0]}
    rewrite(copy, "val", 0, **values)
    problems = D.verify(copy)
    assert len(problems) == len(expected)
    assert all(words in problem for words, problem in zip(expected, problems, strict=True))


@pytest.mark.slow
def test_verify_finds_overlapping_blocks(scenes, tmp_path):
    path = D.generate(scenes / "scene1.png", tmp_path / "b.h5", D.Recipe(samples=20, tile=24)).path
    assert D.verify(path) == []
    stored = arrays(path)
    rewrite(path, "test", 0, top=stored["train/top"][0] + 23, left=stored["train/left"][0])
    assert "train and test share ground, from scene1.png." in D.verify(path)


def edit(change):
    def damage(path):
        with h5py.File(path, "r+") as file:
            change(file)

    return damage


def shorten(file):
    del file["val/hde"]
    file["val/hde"] = np.zeros(5, np.float32)


@pytest.mark.parametrize(
    "damage, message",
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-999]), "truncated"),
        (lambda path: path.write_text("hello"), "not an HDF5 file"),
        (lambda path: h5py.File(path, "w").close(), "not a hazegen dataset"),
        (lambda path: path.unlink(), "missing"),
        (edit(lambda file: file.attrs.modify("format_version", 3)), "upgrade hazegen"),
        (edit(lambda file: file.attrs.modify("gamma", 2.0)), "root attributes"),
        (edit(lambda file: file.pop("test/clean")), "test/clean is missing"),
        (edit(shorten), "shape (5,)"),
    ],
)
def test_an_unusable_file_gets_a_clear_message(copy, run, damage, message):
    damage(copy)
    for command in ("verify", "inspect", "export"):
        assert message in run(command, copy, status=2)


@pytest.mark.slow
def test_export_writes_matching_pictures_and_keeps_formulas_as_text(tmp_path):
    io.write_image(tmp_path / "=SUM(1,2).png", clear_scene())
    path = D.generate(tmp_path, tmp_path / "d.h5", D.Recipe(samples=10, tile=24)).path
    D.export(path, tmp_path / "out")
    with (tmp_path / "out/metadata.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [row["source"] for row in rows] == ["'=SUM(1,2).png"] * 10
    for row, sample in zip(rows, D.HDF5Pairs(path), strict=False):
        assert np.float32(row["hde"]) == sample["hde"]
        for folder, key in (("GT", "clean"), ("hazy", "degraded")):
            picture = tmp_path / "out/train" / folder / row["name"]
            assert torch.equal(io.read_image(picture).pixels, sample[key])
    with pytest.raises(InputError, match="--overwrite"):
        D.export(path, tmp_path / "out")


@pytest.mark.slow
def test_export_replaces_its_own_files_and_no_others(haze_file, scenes, tmp_path):
    D.export(haze_file, out := tmp_path / "out", bits=16)
    mine = ["test/restored/0000000.png", "test/GT/0000000.tif", "train/notes.txt", "val/GT/9.png"]
    for name in mine:
        (out / name).parent.mkdir(exist_ok=True)
        (out / name).write_text("mine")
    recipe = D.Recipe(degradation="speckle", samples=10, tile=24)
    smaller = D.generate(scenes, tmp_path / "a.h5", recipe).path
    with pytest.raises(InputError, match=r"0000000\.tif is no part of the earlier export"):
        D.export(smaller, out, overwrite=True)
    assert len(list(out.glob("*/hazy/*"))) == 60
    assert "notes.txt" in D.export(smaller, out, bits=8, peak=99, overwrite=True)[-1]
    assert [(out / name).read_text() for name in mine] == ["mine"] * 4
    assert len(list(out.glob("*/GT/0*.png"))) == 10 and not list(out.glob("*/hazy"))


def test_export_spares_a_folder_that_it_did_not_write(haze_file, tmp_path):
    (tmp_path / "train").mkdir()
    (tmp_path / "metadata.csv").write_text("file_name,label\na.png,1\n")
    with pytest.raises(InputError, match="exists already"):
        D.export(haze_file, tmp_path, overwrite=True)


@pytest.mark.slow
def test_more_bands_are_exported_as_geotiff(tmp_path):
    counts = (clear_scene()[[0, 1, 2, 1]] * 254 + 1).byte().numpy()
    counts[:, ::20] = 0
    source = write_geotiff(tmp_path / "naip.tif", counts, nodata=0)
    recipe = D.Recipe(samples=10, tile=24, sensor="naip", cloud_mask=True)
    D.export(D.generate(source, tmp_path / "d.h5", recipe).path, tmp_path / "out")
    sample = D.HDF5Pairs(tmp_path / "d.h5")[2]
    with rasterio.open(tmp_path / "out/train/hazy/0000002.tif") as file:
        assert (file.crs, file.transform[:6]) == ("EPSG:32633", tuple(sample["transform"].tolist()))
        np.testing.assert_array_equal(file.read(), (sample["degraded"] * 255).round())
        np.testing.assert_array_equal(file.dataset_mask() > 0, sample["valid"][0])
    mask = io.read_mask(tmp_path / "out/train/cloud_mask/0000002.tif")
    assert torch.equal(mask, sample["cloud_mask"].long())
