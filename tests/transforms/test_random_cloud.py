import pytest
import torch

from hazegen import datasets as D
from hazegen import io, metrics
from hazegen import transforms as T
from hazegen.errors import InputError
from support import clear_scene

GROUND = clear_scene().expand(32, -1, -1, -1)
STILL = {"gain": 1, "veil": 0, "shadow": 0}


def test_cloud_follows_the_two_stream_formula():
    cloud = T.RandomCloud(skies=T.Sky(cover=0.6, thickness=3, brightness=0.9, **STILL))
    cloudy, record = cloud.degrade(GROUND)
    reflected = record["optical_depth"] / (record["optical_depth"] + 2)
    through = GROUND * (1 - reflected) ** 2 / (1 - reflected * GROUND)
    torch.testing.assert_close(cloudy, 0.9 * reflected + through, atol=1e-4, rtol=0)


def test_a_veil_follows_the_scattering_model():
    cloud = T.RandomCloud(skies=T.Sky(veil=0.7, veil_contrast=0, veil_brightness=0.6))
    through = torch.tensor(-0.7).exp()
    torch.testing.assert_close(
        cloud(GROUND), GROUND * through + 0.6 * (1 - through), atol=1e-3, rtol=0
    )


@pytest.mark.parametrize("cover", [0.1, 0.5])
def test_cover_is_the_share_under_cloud(cover):
    sky = T.Sky(cover=cover, thickness=8, softness=0.02, cloud_size=10, **STILL)
    depth = T.RandomCloud(skies=sky).degrade(GROUND).record["optical_depth"]
    assert (depth > 1).float().mean().item() == pytest.approx(cover, abs=0.05)


def test_a_shadow_lies_at_its_offset_from_the_cloud():
    sky = T.Sky(cover=0.2, thickness=5, cloud_size=12, shadow=0.6, shadow_offset=10)
    record = T.RandomCloud(skies=sky).degrade(GROUND[0]).record
    maps = torch.stack([record["optical_depth"][0].clamp_max(1), -record["shade"][0]])
    cloud, shadow = torch.fft.fft2(maps - maps.mean((1, 2), keepdim=True))
    peak = torch.fft.ifft2(shadow * cloud.conj()).real.roll((48, 48), (0, 1)).argmax()
    assert torch.hypot(peak // 96 - 48.0, peak % 96 - 48.0).item() == pytest.approx(10, abs=1.5)


def test_skies_are_drawn_by_their_weights_and_their_ground():
    dark = torch.full((2000, 1, 4, 4), 0.1)
    by_weight = T.RandomCloud(skies=[T.Sky(weight=1), T.Sky(weight=3)])
    assert by_weight.degrade(dark).record["sky"].float().mean() == pytest.approx(0.75, abs=0.04)
    by_ground = T.RandomCloud(skies=[T.Sky(ground=0.9), T.Sky(ground=0.1)])
    assert by_ground.degrade(dark).record["sky"].all()


def test_opaque_cloud_is_bright_and_nearly_white():
    cloudy = T.RandomCloud(skies="cumulus,wisps", cover=1, thickness=200)(GROUND).mean((2, 3))
    assert cloudy.min() > 0.6 and (cloudy.amax(1) / cloudy.amin(1)).max() < 1.25


def test_density_0_changes_nothing_and_a_level_is_reached():
    torch.testing.assert_close(T.RandomCloud(density=0)(GROUND), GROUND)
    levels = metrics.haze_level(metrics.hde(T.RandomCloud(level="dense")(GROUND)))
    assert (levels == 3).float().mean() > 0.9


def test_lists_must_fit_the_bands():
    with pytest.raises(InputError, match="tint"):
        T.RandomCloud(skies=T.Sky(tint=(1, 1)))(GROUND)
    with pytest.raises(InputError, match="Did you mean 'cumulus'"):
        T.RandomCloud(skies="cumulous")


# The median brightness that thin cloud adds to each band of 11 Sentinel-2 pairs, over that in blue.
REAL_THIN_CLOUD = [1.06, 1, 0.94, 0.93, 0.87, 0.92, 0.84, 0.73, 0.69, 0.44, 0.53, 0.46, 0.47]


def added_by_thin_cloud(shared, **options):
    files = sorted(shared.glob("data/paired/sentinel2/clear/*.tif"))
    images = [io.read_image(path, sensor="sentinel2", window=(0, 0, 96, 96)) for path in files]
    clear = torch.stack([image.pixels for image in images]).repeat(40, 1, 1, 1)
    cloud = D.load_recipe("natural-sentinel2", clear_share=0, **options).transform(images[0].info)
    added = (cloud(clear) - clear).flatten(2).median(2).values
    thin = added[(added[:, 1] > 0.02) & (added[:, 1] < 0.25)]
    return thin / thin[:, 1:2]


@pytest.mark.slow
def test_added_brightness_by_band_is_that_of_real_cloud(shared):
    air = {"vapour": (0.5, 1.5), "gain": (0.96, 1.04)}
    veil = T.Sky(veil=(0.03, 0.35), veil_brightness=(0.6, 0.9), angstrom=(0, 0.3), **air)
    wisps = T.Sky(cover=(0.2, 0.95), thickness=(0.1, 1.5), brightness=(0.7, 0.95), **air)
    added = added_by_thin_cloud(shared, skies=[veil, wisps])
    assert added.median(0).values.tolist() == pytest.approx(REAL_THIN_CLOUD, abs=0.08)


@pytest.mark.slow
def test_the_spectra_of_thin_cloud_with_a_height_span_the_real_one(shared):
    low, high = added_by_thin_cloud(shared).quantile(torch.tensor([0.05, 0.95]), 0)
    real = torch.tensor(REAL_THIN_CLOUD)
    assert ((low - 0.02 < real) & (real < high + 0.02)).all()
