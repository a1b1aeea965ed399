import json
import shutil

import numpy as np
import pytest
import rasterio
import torch
from hypothesis import given
from hypothesis import strategies as st

import products as P
from hazegen import io
from hazegen.errors import HazegenWarning, ImageFileError, InputError, ScaleError
from hazegen.io.products import mtl, sentinel2, stac
from hazegen.io.products.names import parse_name

pytestmark = pytest.mark.filterwarnings("error::hazegen.errors.HazegenWarning")


@pytest.fixture(scope="module")
def safe(tmp_path_factory):
    return P.safe(tmp_path_factory.mktemp("safe"))


def packed(root, kind, folder):
    base = (root.parent, root.name) if kind == "zip" else (root, ".")
    return shutil.make_archive(folder / root.name, kind, *base)


@pytest.mark.parametrize("kind", [None, "zip"])
def test_a_safe_is_one_scene_of_reflectance(safe, kind, tmp_path):
    root, truth = safe
    image = io.read_image(packed(root, kind, tmp_path) if kind else root)
    np.testing.assert_allclose(image.pixels, truth, atol=1e-7)
    assert (list(image.info.band_names), image.info.rgb_bands) == (P.SENTINEL2, (3, 2, 1))
    assert (image.info.pixel_size, image.info.assumptions) == (10, ())


@pytest.mark.slow
@given(
    st.integers(0, 40), st.integers(0, 40), st.integers(1, 8), st.sampled_from([None, 5, 15, 20])
)
def test_a_window_is_that_part_of_the_whole(safe, top, left, side, resolution):
    with io.open_image(safe[0], resolution=resolution, bands=["B01", "red", "B11"]) as reader:
        whole, part = reader.read(), reader.read((top, left, side, side))
    assert torch.equal(part, whole[:, top : top + side, left : left + side])


def test_a_coarser_grid_holds_the_means(safe):
    root, truth = safe
    image = io.read_image(root, resolution=60)
    np.testing.assert_allclose(
        image.pixels, truth.reshape(12, 16, 6, 16, 6).mean((2, 4)), atol=5.1e-5
    )
    assert image.info.transform == (60, 0, 500000, 0, -60, 4000000)


@pytest.mark.parametrize("suffix, kind", [("txt", None), ("json", "tar"), ("xml", "gztar")])
def test_landsat_takes_its_own_level_2_factors(tmp_path, suffix, kind):
    root, truth = P.landsat(tmp_path / "in", suffix=suffix)
    image = io.read_image(packed(root, kind, tmp_path) if kind else root)
    np.testing.assert_allclose(image.pixels, truth, atol=1e-7)
    assert image.info.rgb_bands == (3, 2, 1) and len(list(tmp_path.iterdir())) == 1 + bool(kind)


def test_collection_1_leaves_out_pan_and_thermal_and_knows_its_cloud(tmp_path):
    name = "LC08_L1TP_016037_20170813_20170814_01_RT"
    for number in range(1, 12):
        side = 63 if number == 8 else 32
        P.save(
            tmp_path / f"{name}_B{number}.TIF",
            np.full((side, side), 10000, "uint16"),
            15 if number == 8 else 30,
        )
    quality = np.full((32, 32), 2720, "uint16")
    quality[0, :3] = 2800, 2976, 6816
    P.save(tmp_path / f"{name}_BQA.TIF", quality, 30)
    (tmp_path / f"{name}_MTL.txt").write_text(
        P.mtl({"RADIOMETRIC_RESCALING": P.factors(2e-5, -0.1)}, "txt")
    )
    with io.open_image(tmp_path) as reader:
        assert reader.info.band_names == ("B1", "B2", "B3", "B4", "B5", "B6", "B7", "B9")
        assert reader.read().mean().item() == pytest.approx(0.1)
        assert reader.clouds().nonzero().tolist() == [[0, 0], [0, 1], [0, 2]]
    assert io.read_image(tmp_path, bands=["B8", "B4"]).pixels.shape == (2, 63, 63)


def test_saturation_is_nodata(tmp_path):
    root, _ = P.landsat(tmp_path)
    flags = np.zeros((96, 96), "uint16")
    flags[5, 5:7] = 1 << 4, 1 << 1
    P.save(root / f"{P.LANDSAT}_QA_RADSAT.TIF", flags, 30)
    assert (~io.read_image(root).valid).nonzero().tolist() == [[5, 5], [5, 6]]
    assert (~io.read_image(root, bands=["B2"]).valid).nonzero().tolist() == [[5, 6]]
    np.save(tmp_path / "a.npy", np.array([[[900, 65535]]] * 4, "uint16"))
    assert io.read_image(
        tmp_path / "a.npy", sensor="sentinel2", channels="first"
    ).valid.tolist() == [[True, False]]


def test_a_stac_item_names_and_scales_files_of_any_name(tmp_path):
    assets = {}
    for index, (colour, centre) in enumerate({"red": 0.66, "blue": 0.49, "green": 0.56}.items()):
        P.save(tmp_path / f"layer{index}.tif", np.full((8, 8), 2000 + index, "uint16"))
        assets[colour] = {
            "href": f"s3://bucket/layer{index}.tif",
            "eo:bands": [{"common_name": colour, "center_wavelength": centre}],
            "raster:bands": [{"scale": 2e-4, "offset": -0.2, "nodata": 0}],
        }
    (tmp_path / "item.json").write_text(json.dumps({"type": "Feature", "assets": assets}))
    assert io.find_images(tmp_path).files == [tmp_path]
    image = io.read_image(tmp_path)
    assert image.pixels[list(image.info.rgb_bands), 0, 0].tolist() == pytest.approx(
        [0.2, 0.2004, 0.2002]
    )


def test_a_folder_holds_many_scenes_and_what_is_left_out_is_named(safe, tmp_path):
    shutil.copytree(safe[0], tmp_path / "a" / safe[0].name)
    root, _ = P.landsat(tmp_path)
    for patch in ("p_1", "p_10"):
        for band in ("B02", "B8A"):
            P.save(tmp_path / f"loose/{patch}_{band}.tif", np.full((8, 8), 500, "uint16"))
    for name in ("x.png", "x_label.png", "x_preview.jpg", "A1.png", "B1.png", "B2.png"):
        io.write_image(tmp_path / name, torch.rand(1, 8, 8))
    (tmp_path / "y.ecw").write_bytes(b"?")
    with pytest.warns(HazegenWarning) as told:
        found = io.find_images(tmp_path)
    names = [path.relative_to(tmp_path).as_posix() for path in found.files]
    assert names == [
        "A1.png",
        "B1.png",
        "B2.png",
        root.name,
        f"a/{safe[0].name}",
        "loose/p_1",
        "loose/p_10",
        "x.png",
    ]
    assert all(
        name in " ".join(str(w.message) for w in told) for name in ("x_label", "x_preview", "y.ecw")
    )
    image = io.read_image(tmp_path / "loose/p_1")
    assert image.pixels.shape == (2, 8, 8) and "sentinel2 is assumed" in image.info.assumptions[0]
    assert len(io.find_images(tmp_path / "loose/*_B02.tif").files) == 2


def test_a_preset_gives_way_to_the_file_and_says_so(safe, tmp_path):
    with pytest.warns(HazegenWarning, match="offset of -0.1"):
        np.testing.assert_allclose(
            io.read_image(safe[0], sensor="sentinel2").pixels, safe[1], atol=1e-7
        )
    path = P.save(tmp_path / "a.tif", np.full((4, 8, 8), 1500, "uint16"))
    with rasterio.open(path, "r+") as file:
        file.scales, file.offsets = [1e-4] * 4, [-0.1] * 4
    with pytest.warns(HazegenWarning, match="offset"):
        assert io.read_image(path, sensor="sentinel2").pixels.mean().item() == pytest.approx(0.05)


@pytest.mark.parametrize(
    "names",
    [
        ["red", "green", "blue", "nir"],
        [f"B{n}, central wavelength {nm} nm" for n, nm in ((4, 665), (3, 560), (2, 490), (8, 842))],
    ],
)
def test_descriptions_give_the_band_order(tmp_path, names):
    path = P.save(tmp_path / "a.tif", np.full((4, 8, 8), 900, "uint16"), names=names)
    info = io.read_image(path, sensor="sentinel2").info
    assert (info.band_names, info.rgb_bands, info.assumptions) == (
        ("B04", "B03", "B02", "B08"),
        (0, 1, 2),
        (),
    )


def test_pixels_that_contradict_an_assumption_are_warned_of(shared, tmp_path):
    with rasterio.open(shared / "data/paired/sentinel2/clear/ROIs1868_summer_102_p500.tif") as file:
        counts = file.read()
    assert (
        "B8A, B09"
        in io.read_image(P.save(tmp_path / "a.tif", counts), sensor="sentinel2").info.assumptions[0]
    )
    for values, sensor, message in (
        (counts[[10, *range(10), 11, 12]], "sentinel2", "assumed order"),
        (counts[1:4], "sentinel2", "assumed order"),
        (counts + 1000, "sentinel2", "carry an offset"),
        (counts, "sentinel2-offset", "applied already"),
    ):
        with pytest.warns(HazegenWarning, match=message):
            io.read_image(P.save(tmp_path / "a.tif", values), sensor=sensor)


def test_black_water_in_the_infrared_is_data_but_a_swaths_edge_is_not(tmp_path):
    counts = (P.ground(32, 4) * 10000).astype("uint16")
    counts[3, 10:20, 10:20] = 0
    assert io.read_image(P.save(tmp_path / "a.tif", counts), sensor="sentinel2").valid.all()
    counts[:, :10] = 0
    image = io.read_image(P.save(tmp_path / "a.tif", counts), sensor="sentinel2")
    assert (~image.valid).sum() == 420 and "nodata in some bands" in image.info.assumptions[-1]


def test_haze_lays_one_cloud_over_a_product_and_keeps_its_meaning(tmp_path, run):
    root, truth = P.landsat(tmp_path)
    run("haze", root, tmp_path / "out", "--density", 0.5)
    (written,) = (tmp_path / "out").iterdir()
    image = io.read_image(written)
    assert np.corrcoef((image.pixels.numpy() - truth).reshape(7, -1)).min() > 0.95
    assert (image.info.rgb_bands, image.info.scale[0], image.info.linear) == ((3, 2, 1), 3e-5, True)


def test_a_broken_product_names_its_fault(safe, tmp_path):
    root = shutil.copytree(safe[0], tmp_path / safe[0].name)
    (root / "MTD_MSIL2A.xml").write_text(P.sentinel2_xml()[:-9])
    with pytest.raises(ImageFileError, match=r"MTD_MSIL2A\.xml is not valid XML"):
        io.read_image(root)
    shutil.rmtree(root / "GRANULE")
    with pytest.raises(ImageFileError, match="no band files"):
        io.read_image(root)
    with pytest.raises(InputError, match="does not suit"):
        io.read_image(safe[0], resolution=0.001)


def test_the_real_products(shared):
    folder = shared / "data/products"
    image = io.read_image(folder / "s2_l1c_19UDP_bands")
    stacked = io.read_image(
        shared / "data/multispectral/s2_l1c_19UDP_13band.tif", sensor="sentinel2"
    )
    torch.testing.assert_close(image.pixels, stacked.pixels, equal_nan=True)
    (radar,) = folder.glob("S1A*")
    info = io.read_image(radar).info
    assert (info.band_names, info.domain, len(info.gcps), info.nodata) == (
        ("VV", "VH"),
        "amplitude",
        210,
        0,
    )
    with pytest.raises(ScaleError, match="holds amplitude"):
        io.read_image(radar, domain="intensity")
    for path in folder.glob("s2_metadata/*/*.xml"):
        metadata = sentinel2.parse_metadata(path.read_bytes(), path)
        assert (metadata.quantification, metadata.saturated, len(metadata.listed)) == (
            10000,
            65535,
            12 + ("L1C" in path.name),
        )
        assert set(metadata.offsets.values()) == ({-1000} if "N0509" in str(path) else set())
    tables = [mtl.parse_mtl(path.read_bytes(), path.name) for path in folder.glob("LC08*/*MTL*")]
    assert [
        t["LEVEL2_SURFACE_REFLECTANCE_PARAMETERS"]["REFLECTANCE_ADD_BAND_4"] for t in tables
    ] == ["-0.2"] * 3


@given(
    st.integers(1, 10**6),
    st.lists(st.integers(-5000, 0), min_size=13, max_size=13),
    st.sampled_from(["BOA", "TOA"]),
)
def test_sentinel2_metadata_is_read_back(quantification, offsets, level):
    metadata = sentinel2.parse_metadata(
        P.sentinel2_xml(quantification, offsets, level).encode(), "m"
    )
    assert (metadata.quantification, list(metadata.offsets.values())) == (quantification, offsets)
    assert metadata.offsets["B8A"] == offsets[8]


@given(
    st.floats(1e-9, 1),
    st.floats(-1, 1),
    st.sampled_from(["txt", "json", "xml"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_an_mtl_is_read_back_in_any_form(scale, offset, suffix, encoding):
    text = P.mtl({"A": P.factors(scale, offset), "B": P.factors(1, 2)}, suffix).replace(
        "\n", "\r\n"
    )
    values = mtl.parse_mtl(text.encode(encoding), f"m.{suffix}")["A"]
    assert {key: float(values[key]) for key in P.factors(0, 0)} == P.factors(scale, offset)


@given(st.floats(1e-9, 1), st.floats(-1, 1), st.booleans())
def test_a_stac_item_is_read_back_in_either_version(scale, offset, is_new):
    facts = (
        {"bands": [{"raster:scale": scale, "raster:offset": offset}]}
        if is_new
        else {"raster:bands": [{"scale": scale, "offset": offset}]}
    )
    item = stac.parse_item(
        json.dumps({"assets": {"red": {"href": "x/a.tif?key=1"} | facts}}).encode(), "i", ["a.tif"]
    )
    assert item.assets["a.tif"][2:4] == (scale, offset)


JSON = st.recursive(
    st.none() | st.floats() | st.text(max_size=3),
    lambda inner: (
        st.lists(inner, max_size=2)
        | st.dictionaries(st.sampled_from(["href", "bands", "scale", "nodata", "name"]), inner)
    ),
)


@given(st.data(), JSON)
def test_damaged_metadata_is_refused_or_read_but_never_crashes(data, asset):
    item = json.dumps({"assets": {"a": asset}, "properties": asset})
    for text, parse in (
        (P.sentinel2_xml(), lambda raw: sentinel2.parse_metadata(raw, "m")),
        *(
            (
                P.mtl({"A": P.factors(1, 0)}, kind),
                lambda raw, kind=kind: mtl.parse_mtl(raw, f"m.{kind}"),
            )
            for kind in ("txt", "json", "xml")
        ),
        (item, lambda raw: stac.parse_item(raw, "m", ["a.tif"])),
    ):
        cut = data.draw(st.integers(0, len(text)))
        try:
            parse(text[:cut].encode() + data.draw(st.binary(max_size=3)) + text[cut:].encode())
        except ImageFileError as error:
            assert str(error).startswith("m")


@pytest.mark.parametrize(
    "name, expected",
    [
        ("T33SWV_20230821T101031_B8A_20m.jp2", ("T33SWV_20230821T101031", "band", "B8A", 20)),
        (
            "S2A_MSIL2A_20170613T101031_0_45_B02.tif",
            ("S2A_MSIL2A_20170613T101031_0_45", "band", "B02", 0),
        ),
        (f"{P.LANDSAT}_ST_B10.TIF", (P.LANDSAT, "band", "B10", 0)),
        ("swir16.tif", ("", "band", "swir16", 0)),
        ("redwood.tif", None),
        ("club1.png", None),
    ],
)
def test_band_files_are_known_by_name(name, expected):
    assert parse_name(name) == expected
