"""A transform has no hidden state: one that is rebuilt from its public attributes is the same."""

import dataclasses

import numpy as np
import pytest
import torch

from hazegen import datasets as D
from hazegen import io
from hazegen import transforms as T
from hazegen.recipes.toml import shipped_recipes
from support import clear_scene, seeded, sentinel2_counts, write_geotiff

pytestmark = pytest.mark.filterwarnings("ignore::hazegen.errors.HazegenWarning")


def rebuilt(transform):
    public = {name: value for name, value in vars(transform).items() if not name.startswith("_")}
    del public["training"]
    if isinstance(transform, T.Chain):
        public["steps"] = transform.steps
    return type(transform)(**public)


def assert_same_results(one, other, image):
    results = [each.degrade(image, generator=seeded(3)) for each in (one, other)]
    np.testing.assert_array_equal(results[0].image, results[1].image)
    torch.testing.assert_close(results[0].record, results[1].record, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize("name", shipped_recipes())
def test_that_of_a_recipe_treats_counts_and_files_as_before(name, tmp_path):
    recipe = D.load_recipe(name)
    counts = sentinel2_counts()[:7] + 5000 if "landsat" in name else sentinel2_counts()
    if recipe.degradation == "haze" and not recipe.sensor:
        counts = 8 * counts[[3, 2, 1]]
    transform = recipe.transform()
    assert_same_results(transform, rebuilt(transform), counts)
    path = write_geotiff(tmp_path / "a.tif", counts)
    one, other = (D.PairedDataset([path], each)[0] for each in (transform, rebuilt(transform)))
    torch.testing.assert_close(one, other, rtol=0, atol=0)


TRANSFORMS = {
    "haze": T.RandomHaze(level="moderate", wavelengths="rgb"),
    "stated gamma": T.RandomHaze(level="moderate", gamma=1.0),
    "metres": T.RandomHaze(cloud_size_m=(100, 300)),
    "cloud": T.RandomCloud(level="thin", strata="change", sky_pixel_size=30),
    "depth": T.RandomDepthHaze(depth="ngo"),
    "cirrus": T.RandomCirrusHaze(clear_scene(0, 40)[0]),
    "chain": T.Chain([T.RandomCloud(), torch.sqrt]),
}


@pytest.mark.parametrize("transform", TRANSFORMS.values(), ids=TRANSFORMS)
def test_it_follows_a_source_as_before_and_keeps_what_it_took(transform, tmp_path):
    counts = sentinel2_counts()
    info = io.read_image(write_geotiff(tmp_path / "a.tif", counts), sensor="sentinel2").info
    bound = transform.for_pixels(info)
    assert_same_results(bound, rebuilt(transform).for_pixels(info), counts)
    assert_same_results(bound, rebuilt(bound), counts)


@pytest.mark.parametrize("kind", [T.RandomSpeckle, T.RandomUniformSpeckle, T.RandomLogNoise])
def test_the_domain_of_speckle_still_gives_way_unless_it_was_stated(kind, tmp_path):
    path = write_geotiff(tmp_path / "a.tif", sentinel2_counts()[:1])
    info = io.read_image(path, domain="amplitude").info
    assert rebuilt(kind()).for_pixels(info).domain == "amplitude"
    set_later = kind()
    set_later.domain = "intensity"
    for stated in (kind(domain="intensity"), set_later):
        with pytest.raises(ValueError, match="given the domain intensity"):
            rebuilt(stated).for_pixels(info)


def test_an_option_that_is_replaced_counts_as_stated(tmp_path):
    path = write_geotiff(tmp_path / "a.tif", sentinel2_counts())
    info = io.read_image(path, sensor="sentinel2").info
    assert dataclasses.replace(T.RandomHaze()).for_pixels(info).gamma == 2.2
    assert dataclasses.replace(T.RandomHaze(), gamma=1.8).for_pixels(info).gamma == 1.8
