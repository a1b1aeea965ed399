import multiprocessing
import pickle
import struct
import zlib

import imagecodecs
import numpy as np
import png
import pytest
import tifffile
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageOps

from hazegen import io
from hazegen.errors import ImageFileError, InputError


def stored(path, **options):
    return io.read_image(path, scale=1, **options).pixels.numpy()


def save_png(path, values, **options):
    count, height, width = values.shape
    grey = count < 3 and "palette" not in options
    writer = png.Writer(width, height, greyscale=grey, alpha=count in (2, 4), **options)
    with path.open("wb") as file:
        writer.write(file, values.transpose(1, 2, 0).reshape(height, -1).tolist())
    return path


def save_as(path, values):
    last = np.ascontiguousarray(values.transpose(1, 2, 0))
    if path.suffix == ".npy":
        np.save(path, last)
    elif path.suffix == ".tif":
        tifffile.imwrite(path, last, tile=(16, 16), compression="zlib")
    elif path.suffix == ".jp2":
        path.write_bytes(imagecodecs.jpeg2k_encode(last, reversible=True))
    elif values.dtype == np.uint16:
        save_png(path, values, bitdepth=16)
    else:
        Image.fromarray(last).save(path, lossless=True)
    return path


@pytest.mark.parametrize(
    ("bands", "bits"), [(1, 1), (1, 2), (1, 4), (1, 8), (1, 16), (3, 8), (3, 16)]
)
@pytest.mark.parametrize("keyed", [False, True])
def test_png_depths_and_transparent_colours(tmp_path, noise, bands, bits, keyed):
    values = noise(bands, "int64", 0, 2**bits)
    values[:, 0, 0] = key = (1, 0, 7)[:bands]
    values[0, 0, 1] = 1
    options = {"transparent": key} if keyed else {"interlace": True}
    image = io.read_image(save_png(tmp_path / "a.png", values, bitdepth=bits, **options))
    hidden = keyed & (values == np.reshape(key, (-1, 1, 1))).all(0)
    np.testing.assert_allclose(image.pixels, np.where(hidden, np.nan, values / (2**bits - 1)), 1e-6)
    assert (image.info.has_mask, image.info.eight_bit) == (keyed, bits <= 8)


@pytest.mark.parametrize("bands", [2, 4])
@pytest.mark.parametrize("bits", [8, 16])
def test_png_alpha_is_always_a_mask(tmp_path, noise, bands, bits):
    values = noise(bands, "int64", 1, 2**bits)
    values[-1, :5] = 0
    actual = stored(save_png(tmp_path / "a.png", values, bitdepth=bits))
    np.testing.assert_array_equal(actual, np.where(values[-1] > 0, values[:-1], np.nan))


def test_palettes_become_rgb_and_stay_indices_in_masks(tmp_path, noise, geotiff):
    palette = [(9, 9, 9, 0), (255, 0, 0, 255), (0, 80, 160, 255)]
    codes = noise(1, "uint8", 0, 3)
    expected = np.where(codes > 0, np.array(palette).T[:3, codes[0]], np.nan)
    for path in (
        save_png(tmp_path / "a.png", codes, palette=palette, bitdepth=2),
        geotiff(codes, palette=dict(enumerate(palette)), nodata=0, photometric="palette"),
    ):
        np.testing.assert_array_equal(stored(path), expected)
        np.testing.assert_array_equal(io.read_mask(path), codes[0])


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("suffix", [".jpg", ".png"])
def test_exif_orientation(tmp_path, noise, orientation, suffix):
    path, exif = tmp_path / f"a{suffix}", Image.Exif()
    exif[274] = orientation
    Image.fromarray(noise().transpose(1, 2, 0)).save(path, exif=exif)
    with Image.open(path) as picture:
        expected = np.asarray(ImageOps.exif_transpose(picture))
    np.testing.assert_array_equal(stored(path).transpose(1, 2, 0), expected)


@pytest.mark.parametrize("suffix", [".jpg", ".tif"])
def test_cmyk(tmp_path, suffix):
    Image.new("CMYK", (16, 8), (0, 255, 255, 55)).save(tmp_path / f"a{suffix}")
    np.testing.assert_allclose(stored(tmp_path / f"a{suffix}")[:, 0, 0], [200, 0, 0], atol=2)


@pytest.mark.parametrize(
    "options",
    [
        {"byteorder": ">", "planarconfig": "separate"},
        {"tile": (16, 16), "compression": "lzw", "bigtiff": True, "planarconfig": "separate"},
        {"planarconfig": "contig", "rowsperstrip": 3},
    ],
)
def test_tiff_layouts(tmp_path, noise, options):
    values = noise(5, "uint16", high=65535)
    array = values.transpose(1, 2, 0) if options["planarconfig"] == "contig" else values
    tifffile.imwrite(tmp_path / "a.tif", array, photometric="minisblack", **options)
    np.testing.assert_array_equal(stored(tmp_path / "a.tif"), values)


@pytest.mark.parametrize("axes", [(0, 1, 2), (1, 2, 0)])
def test_a_stack_of_tiff_pages_is_one_image(tmp_path, noise, axes):
    values = noise(7, "uint16", high=65535)
    tifffile.imwrite(tmp_path / "a.tif", values.transpose(axes))
    np.testing.assert_array_equal(stored(tmp_path / "a.tif"), values)


@pytest.mark.parametrize("photometric", ["minisblack", "miniswhite"])
@pytest.mark.parametrize("bits", [1, 8])
def test_grey_tiffs(tmp_path, noise, photometric, bits):
    values = noise(1, "uint8", 0, 2**bits)
    array = values[0].astype(bool) if bits == 1 else values[0]
    tifffile.imwrite(tmp_path / "a.tif", array, photometric=photometric)
    expected = values / (2**bits - 1)
    expected = 1 - expected if photometric == "miniswhite" else expected
    np.testing.assert_allclose(io.read_image(tmp_path / "a.tif").pixels, expected, atol=1e-6)


def test_digest_follows_pixels_and_not_formats(tmp_path, noise, geotiff, monkeypatch):
    def digest(path, **options):
        with io.open_image(path, **options) as reader:
            return reader.digest()

    values = noise()
    names = ["a.png", "영상 [1]!.tif", "a.npy", "a.jp2", "a.webp", "a.bmp"]
    paths = [save_as(tmp_path / name, values) for name in names]
    for path in paths:
        assert torch.equal(io.read_image(path).pixels, torch.from_numpy(values) / 255)
    (expected,) = set(map(digest, paths))
    monkeypatch.setattr("hazegen.io.formats.base._STRIP_VALUES", 200)
    assert digest(paths[1]) == expected
    assert digest(paths[0], bands=[2, 1, 0]) != expected
    mask = np.arange(23 * 31).reshape(23, 31) > 0
    masked = digest(geotiff(values, mask=mask))
    assert digest(geotiff(values * mask, "b.tif", nodata=0)) == masked
    assert digest(geotiff(values * mask, "c.tif")) not in (masked, expected)


def test_content_decides_the_format(tmp_path, noise):
    values = noise()
    path = save_as(tmp_path / "a.png", values).rename(tmp_path / "a.TIF")
    np.testing.assert_array_equal(stored(path), values)


def test_world_files_place_pictures(tmp_path, noise):
    path = save_as(tmp_path / "a.png", noise())
    (tmp_path / "a.pgw").write_text("2\n0\n0\n-2\n101\n199\n")
    assert io.read_image(path).info.transform == (2, 0, 100, 0, -2, 200)


@pytest.mark.parametrize(
    ("shape", "bands"),
    [((9, 7), 1), ((3, 9, 7), 3), ((9, 7, 4), 4), ((20, 20, 50), 50), ((1, 2, 9, 7), 2)],
)
@pytest.mark.parametrize("dtype", [">u2", "float16", "bool"])
def test_npy_layouts(npy, shape, bands, dtype):
    array = np.asfortranarray((np.arange(np.prod(shape)) % 5).reshape(shape).astype(dtype))
    expected = np.moveaxis(array, -1, 0) if shape[-1] == bands else array
    expected = expected.reshape(bands, *expected.shape[-2:]) * (255 if dtype == "bool" else 1)
    np.testing.assert_array_equal(stored(npy(array)), expected)


def test_npy_refusals(npy):
    path = npy(np.zeros((40, 50, 60), np.uint8))
    with pytest.raises(ImageFileError, match="--channels"):
        io.open_image(path)
    assert stored(path, channels="last").shape == (60, 40, 50)
    with pytest.raises(ImageFileError, match="never unpickles"):
        io.open_image(npy(np.array([[{}]]), "objects.npy"))
    with pytest.raises(ImageFileError, match="one image"):
        io.open_image(npy(np.zeros((2, 3, 8, 8)), "batch.npy"))


@pytest.mark.parametrize("suffix", [".png", ".tif", ".npy", ".jp2"])
def test_any_window_is_a_slice(tmp_path, noise, suffix, monkeypatch):
    monkeypatch.setattr("hazegen.io.formats.arrays._MAPPED_BYTES", 500)
    values = noise()
    with io.open_image(save_as(tmp_path / f"a{suffix}", values), scale=1) as reader:

        @given(st.integers(0, 22), st.integers(0, 30), st.data())
        def check(top, left, data):
            height, width = (data.draw(st.integers(1, n)) for n in (23 - top, 31 - left))
            pixels = reader.read((top, left, height, width))
            np.testing.assert_array_equal(pixels, values[:, top:, left:][:, :height, :width])
            pixels.zero_()

        check()
        assert reader.resident_bytes == (values.nbytes if suffix == ".png" else 0)
        assert pickle.loads(pickle.dumps(reader.info)) == reader.info
        for window in [(0, 0, 24, 1), (-1, 0, 2, 2), (0, 0, 0, 1), (0.5, 0, 1, 1)]:
            with pytest.raises(InputError, match="window"):
                reader.read(window)
    with pytest.raises(InputError, match="closed"):
        reader.read()


@pytest.mark.skipif(multiprocessing.get_all_start_methods()[0] == "spawn", reason="needs fork")
def test_forked_workers_share_a_reader(noise, geotiff):
    values = noise(size=(400, 400))
    with io.open_image(geotiff(values, blockysize=1), scale=1) as reader:

        def check(start):
            for row in range(start, 400, 2):
                assert np.array_equal(reader.read((row, 0, 1, 400))[:, 0].numpy(), values[:, row])

        fork = multiprocessing.get_context("fork")
        workers = [fork.Process(target=check, args=(start,)) for start in (0, 1)]
        for worker in workers:
            worker.start()
        for worker in workers:
            worker.join()
        assert [worker.exitcode for worker in workers] == [0, 0]
        check(0)


@pytest.mark.parametrize(
    "name", ["a.png", "16.png", "a.jpg", "a.tif", "a.jp2", "a.npy", "a.webp", "a.bmp", "a.gif"]
)
@pytest.mark.parametrize("share", [0, 0.001, 0.6])
def test_truncated_files_are_named(tmp_path, noise, name, share):
    values = noise(dtype="uint16" if name == "16.png" else "uint8", size=(64, 64))
    path = save_as(tmp_path / name, values)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ImageFileError, match=name):
        io.read_image(path)


def test_other_things_are_not_images(tmp_path):
    (tmp_path / "page.tif").write_text("<html>Not found</html>")
    for name, message in [("page.tif", "is not a TIFF"), ("gone.png", "not exist"), ("", "a file")]:
        with pytest.raises(ImageFileError, match=message):
            io.open_image(tmp_path / name)


@pytest.mark.parametrize("side", [12500, 50000])
def test_huge_pictures_are_refused_from_their_header(tmp_path, noise, side):
    path = save_as(tmp_path / "a.png", noise())
    data = bytearray(path.read_bytes())
    data[16:24] = struct.pack(">II", side, side)
    data[29:33] = struct.pack(">I", zlib.crc32(data[12:29]))
    path.write_bytes(data)
    with pytest.raises(ImageFileError, match="150,000,000 pixels"):
        io.open_image(path)


def test_one_huge_strip_is_refused_only_if_compressed(tmp_path, monkeypatch):
    monkeypatch.setattr("hazegen.io.formats.gdal.MAX_DECODED_PIXELS", 100_000)
    values = np.ones((600, 600), np.uint16)
    tifffile.imwrite(tmp_path / "plain.tif", values, rowsperstrip=600)
    assert stored(tmp_path / "plain.tif").all()
    tifffile.imwrite(tmp_path / "packed.tif", values, rowsperstrip=600, compression="zlib")
    with pytest.raises(ImageFileError, match="TILED=YES"):
        io.open_image(tmp_path / "packed.tif")
