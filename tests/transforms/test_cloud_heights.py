"""Skies with a top height: their spectrum, shadows, tops and masks."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from hazegen import datasets as D
from hazegen import functional as F
from hazegen import transforms as T
from hazegen.errors import InputError
from hazegen.functional.haze.cloud.layer import absorbing_two_stream
from support import assert_stays_on_gpu, clear_scene, seeded

WITH_HEIGHTS = ["aerosol", "cirrus", "thin-stratus", "low-cumulus", "overcast"]
BLUE, NIR, VAPOUR, CIRRUS, SWIR = 1, 8, 9, 10, 11
FIELDS = torch.tensor([0.12, 0.1, 0.09, 0.06, 0.1, 0.22, 0.27, 0.26, 0.3, 0.09, 0.002, 0.18, 0.1])


def fields(count, side=32):
    return FIELDS.view(13, 1, 1).expand(count, 13, side, side)


def opaque_over_blue(**sky):
    sky = T.Sky(**{"cover": 1, "thickness": 10, "spread": 0} | sky)
    colour = T.RandomCloud(skies=sky, wavelengths="sentinel2")(fields(1, 8))[0].mean((1, 2))
    return colour / colour[BLUE]


def by_doubling(depth, absorption, halvings=24):
    """Reflectance and transmittance, by stacking a layer that scatters once upon itself."""
    scattered = depth / 2 / 2**halvings
    reflected, passed = scattered, 1 - scattered * (1 + absorption)
    for _ in range(halvings):
        bounces = 1 / (1 - reflected**2)
        reflected, passed = reflected * (1 + passed**2 * bounces), passed**2 * bounces
    return reflected, passed


@given(st.floats(0, 60), st.floats(0, 3), st.floats(0, 1))
def test_an_absorbing_layer_agrees_with_the_doubling_method(depth, absorption, ground):
    reflected, passed = by_doubling(depth, absorption)
    expected = reflected + ground * passed**2 / (1 - reflected * ground)
    arguments = torch.tensor([ground, depth, 1, absorption, 1], dtype=torch.float64)
    assert absorbing_two_stream(*arguments).item() == pytest.approx(expected, abs=1e-4)


def test_the_height_sets_the_water_vapour_bands():
    low, high = (opaque_over_blue(top_height=km, ice_height=20) for km in (1, 9))
    assert low[CIRRUS] < 0.02 and 0.1 < high[CIRRUS] < 0.3
    assert low[VAPOUR] == pytest.approx(np.exp(-1.6 * np.exp(-1 / 4)), rel=0.06)
    assert high[VAPOUR] == pytest.approx(np.exp(-1.6 * np.exp(-9 / 4)), rel=0.06)
    torch.testing.assert_close(low[:8], high[:8], atol=0.01, rtol=0)


def test_the_phase_sets_the_short_wave_infrared():
    water, ice = (opaque_over_blue(top_height=6, ice_height=km, droplet_radius=10) for km in (7, 5))
    assert 0.6 < water[SWIR] < 1 and 0.15 < ice[SWIR] < 0.4
    assert ice[NIR] == pytest.approx(water[NIR].item(), rel=0.01)


def test_the_spread_is_white_in_the_visible_and_wide_in_the_infrared():
    cloud = T.RandomCloud(skies=T.Sky(top_height=2, spread=0.08), wavelengths="sentinel2")
    deviation = cloud.record(fields(2000, 2))["brightness"].log().std(0)
    assert deviation[[BLUE, 7, SWIR]].tolist() == pytest.approx([0.024, 0.075, 0.2], rel=0.1)


def test_a_band_gets_the_same_cloud_in_any_stack():
    cube = torch.linspace(0.4, 2.5, 43)
    ground = torch.full((6, 43, 24, 24), 0.15)
    whole, part = (
        T.RandomCloud(skies=WITH_HEIGHTS, wavelengths=cube[::step].tolist())(
            ground[:, ::step], generator=seeded()
        )
        for step in (1, 6)
    )
    torch.testing.assert_close(whole[:, ::6], part)


@pytest.mark.slow
def test_the_sentinel2_recipe_has_the_spectra_of_real_thick_cloud():
    cloud = D.load_recipe("natural-sentinel2").transform()
    cloudy = torch.cat([cloud(fields(500, 64), generator=seeded(seed)) for seed in range(4)])
    thick = [image[:, image[BLUE] > 0.4] for image in cloudy]
    ratios = torch.stack([(x / x[BLUE]).median(1).values for x in thick if x.shape[1] > 50])
    assert 0.3 < (ratios[:, CIRRUS] < 0.05).float().mean() < 0.9
    assert 0.08 < (ratios[:, SWIR] < 0.5).float().mean() < 0.5
    low, high = ratios[:, NIR].quantile(torch.tensor([0.05, 0.95]))
    assert 0.8 < low < 1 and 1.2 < high < 1.45
    assert 0.75 < cloudy[:, BLUE][cloudy[:, BLUE] > 0.25].quantile(0.9) < 1.2


@pytest.mark.parametrize(("path_light", "blue"), [(1, 0.7), (0, 0.33)])
def test_a_shadow_keeps_more_blue_at_the_top_of_the_atmosphere(path_light, blue):
    sky = T.Sky(
        top_height=2, cover=0.3, thickness=30, softness=0.02, cloud_size=15, shadow=1,
        shadow_offset=20, path_light=path_light,
    )  # fmt: skip
    cloudy, record = T.RandomCloud(skies=sky, wavelengths="sentinel2").degrade(fields(1, 96)[0])
    in_shadow = (record["shade"][0] < 0.01) & (record["optical_depth"][0] < 1e-3)
    left = cloudy[:, in_shadow].median(1).values / FIELDS
    assert left[BLUE] == pytest.approx(blue, abs=0.02) and left[SWIR] < 0.15


def test_white_overcast_does_not_darken_bright_sand():
    sand = torch.full((16, 3, 48, 48), 0.7)
    sky = T.Sky(top_height=2, cover=1, thickness=(0.05, 3), brightness=1, spread=0, shadow=1)
    assert (T.RandomCloud(skies=sky)(sand).mean((1, 2, 3)) > 0.695).all()


def test_a_billowed_top_is_smoother_than_a_rough_one_and_lit_from_the_sun():
    shape = {"cover": 0.97, "thickness": 8, "softness": 0.15, "cloud_size": 80}
    ground = torch.full((8, 1, 96, 96), 0.1)
    rough, billowed = (
        T.RandomCloud(skies=T.Sky(**shape, **top), relief=1).record(ground)
        for top in ({}, {"top_height": 2, "billows": 1, "billow_size": 40})
    )

    def grain(record):
        return record["lighting"].diff(2).abs().mean() / record["lighting"].std()

    assert grain(billowed) < grain(rough) / 2 and billowed["lighting"].std() > 0.03
    down, right = torch.gradient(billowed["optical_depth"][0, 0].log1p())
    rise = torch.stack([right, down], -1) @ billowed["shadow_offset"][0]
    assert np.corrcoef(rise.flatten(), billowed["lighting"][0].flatten())[0, 1] > 0.5


def test_the_mask_marks_cloud_and_shadow_but_not_aerosol():
    def record(sky):
        return T.RandomCloud(skies=sky, veil=1.0, cloud_mask=True).record(fields(8, 96)[:, :3])

    assert not record("aerosol")["cloud_mask"].any()
    assert record("veil")["cloud_mask"].all()
    cumulus = record("low-cumulus")
    mask, depth = cumulus["cloud_mask"], cumulus["optical_depth"][:, 0]
    reflectance = depth / (depth + 2)
    is_cloud = (mask == 1) | (mask == 2)
    assert reflectance[is_cloud].min() > 0.06 and reflectance[~is_cloud].max() < 0.063
    assert set(mask.unique().tolist()) == set(range(len(F.CLOUD_CLASSES)))
    assert cumulus["shade"][:, 0][mask == 3].max() <= 0.7


def test_a_sky_without_a_height_is_unchanged_beside_one_with():
    mixed = T.RandomCloud(skies=["cumulus", "overcast"], relief=1, wavelengths="sentinel2")
    drawn = mixed.draw(fields(12), seeded())
    is_old = drawn["sky"] == 0
    new_names = ("top_height", "billows", "billow_size", "absorption", "skylight")
    alone = {name: value[is_old] for name, value in drawn.items() if name not in new_names}
    assert 0 < is_old.sum() < 12
    torch.testing.assert_close(
        mixed.render(fields(12), drawn)[is_old], mixed.render(fields(12)[is_old], alone)
    )
    assert (alone["brightness"][:, CIRRUS] > 0.15).all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", ["natural", "natural-sentinel2", "natural-landsat"])
def test_a_share_of_a_natural_recipe_is_exactly_clear(name, dtype):
    bands = {"natural": 3, "natural-sentinel2": 13, "natural-landsat": 7}[name]
    clean = torch.rand(800, bands, 4, 4, dtype=dtype) / 2
    cloudy, record = D.load_recipe(name).transform().degrade(clean)
    is_clear = record["density"] == 0
    share = 0.15 if name == "natural" else 0.25
    assert is_clear.float().mean() == pytest.approx(share, rel=0.2, abs=0.03)
    assert torch.equal(cloudy[is_clear], clean[is_clear])
    assert (record["gain"] == 1).all() and (record["veil"][record["cover"] > 0] == 0).all()


def test_the_record_replays_and_holds_every_parameter():
    cloud, clean = T.RandomCloud(skies=WITH_HEIGHTS, relief=1), clear_scene().expand(6, -1, -1, -1)
    cloudy, record = cloud.degrade(clean)
    assert torch.equal(cloud.replay(clean, record), cloudy)
    ranges = {name for name, value in T.Sky(top_height=1) if isinstance(value, tuple)}
    assert ranges <= record.keys()


@pytest.mark.slow
def test_it_has_gradients_and_stays_on_its_device():
    cloud = T.RandomCloud(skies=WITH_HEIGHTS, relief=1, wavelengths="sentinel2", cloud_mask=True)
    clean = fields(6).clone().requires_grad_()
    cloud(clean).sum().backward()
    assert clean.grad.isfinite().all() and clean.grad.max() > 0
    assert_stays_on_gpu(cloud, (2, 13, 33, 40))


def test_a_field_that_needs_a_height_is_refused_without_one():
    with pytest.raises(InputError, match="billows has no effect without top_height"):
        T.Sky(cover=0.5, billows=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "bands"), [("natural", 3), ("natural-landsat", 7), ("natural-sentinel2", 13)]
)
def test_a_natural_recipe_is_one_graph_that_serves_a_smaller_batch(name, bands):
    graphs = []

    def keep_graph(graph, example_inputs):
        graphs.append(graph)
        return graph.forward

    cloud = D.load_recipe(name).transform()
    torch.compiler.reset()
    compiled = torch.compile(cloud, backend=keep_graph, fullgraph=True)
    for count in (8, 5):
        batch = fields(count)[:, :bands].contiguous()
        torch._dynamo.maybe_mark_dynamic(batch, 0)
        torch.manual_seed(0)
        expected = cloud(batch)
        torch.manual_seed(0)
        torch.testing.assert_close(compiled(batch), expected, atol=1e-4, rtol=1e-4)
    torch.compiler.reset()
    assert len(graphs) == 1


@pytest.mark.slow
def test_a_compiled_cloud_follows_a_change_of_wavelengths():
    batch = fields(2)[:, :3]
    cloud = T.RandomCloud(skies="wisps,cirrus", cover=1)
    torch.compiler.reset()
    compiled = torch.compile(cloud, backend="eager", fullgraph=True)
    for wavelengths in ((0.66, 0.56, 0.48), (0.85, 1.6, 2.2)):
        cloud.wavelengths = wavelengths
        torch.manual_seed(0)
        expected = cloud(batch)
        torch.manual_seed(0)
        torch.testing.assert_close(compiled(batch), expected, atol=1e-4, rtol=1e-4)
    torch.compiler.reset()
