"""Every public function and class that takes tensors gives the CPU's result on another device."""

import dataclasses
import importlib
import inspect
from collections.abc import Mapping
from pathlib import Path

import pytest
import torch
from torchvision import tv_tensors
from torchvision.transforms import v2

import hazegen
from hazegen import analysis, io, metrics, models, scenes
from hazegen import datasets as D
from hazegen import functional as F
from hazegen import transforms as T
from hazegen.options import SKIES
from support import clear_scene, coast, landscape, seeded

pytestmark = pytest.mark.filterwarnings("ignore::hazegen.errors.HazegenWarning")

DATA = Path(__file__).parent / "data"
RECIPES = sorted(path.stem for path in Path(__file__).parents[1].glob("datasets/*.toml"))
SHAPE = (2, 1, 33, 40)
LANDSAT_WAVELENGTHS = (0.44, 0.48, 0.56, 0.65, 0.86, 1.61, 2.2)


class Inputs:
    """Small images on one device, and a folder for files. The batches have a gap of nodata."""

    def __init__(self, device, folder):
        self.device = device
        self.folder = folder
        folder.mkdir()
        rgb = torch.stack([clear_scene(seed)[:, :33, :40] for seed in range(2)])
        ground = torch.stack([landscape(seed).reflectivity[:, :33, :40] for seed in range(2)])
        sar = F.add_speckle(ground, looks=2, generator=seeded())
        rgb[1, :, :4, :6] = sar[1, :, :4, :6] = torch.nan
        self.rgb = rgb.to(device)
        self.sentinel2 = 0.4 * rgb.repeat(1, 5, 1, 1)[:, :13].to(device)
        self.landsat = self.sentinel2[:, :7]
        self.ground = ground.to(device)
        self.sar = sar.to(device)
        self.field = F.haze_field(SHAPE, generator=seeded()).to(device)
        self.hazy = 0.7 * self.rgb + 0.25
        self.coast = coast(96)[0].to(device)

    def pairs(self):
        samples = zip(self.rgb, self.hazy, strict=True)
        return [{"clean": clean, "degraded": hazy} for clean, hazy in samples]

    def scene(self, pixels):
        io.write_image(self.folder / "scene.tif", pixels)
        return self.folder / "scene.tif"

    def model(self, name):
        return models.load(DATA / f"{name}-v1.safetensors").to(self.device)


def drawn(function, **options):
    return lambda x: function(SHAPE, generator=seeded(), device=x.device, **options)


def of_sar(function, **options):
    return lambda x: function(x.sar, **options)


def added_to_sar(function, **options):
    return lambda x: function(x.sar, generator=seeded(), **options)


def compared(metric):
    return lambda x: metric(x.ground, x.sar)


def degraded(kind, images, **options):
    """The sample and its record, and their replay."""

    def call(x):
        transform, batch = kind(**options), getattr(x, images)
        sample = transform.degrade(batch, generator=seeded())
        return sample, transform.replay(batch, sample.record)

    return call


class Dimming(T.Degradation):
    def draw(self, batch, generator):
        return {"gain": torch.rand(len(batch), generator=generator).to(batch)}

    def render(self, batch, record):
        return batch * record["gain"].view(-1, 1, 1, 1)


def in_kornia(x):
    """Its draws come from the device, so the haze leaves them no choice."""
    haze = T.RandomHaze(density=1, airlight=0.9, transmission_range=(0.6, 0.60001))
    return T.KorniaAugmentation(haze)(x.rgb)


def paired(x):
    dataset = D.PairedDataset(
        list(x.rgb),
        T.RandomHaze(),
        geometry=v2.Compose([v2.RandomCrop(24), v2.RandomHorizontalFlip()]),
        masks=[tv_tensors.Mask(mask).to(x.device) for mask in x.field.cpu()[:, 0] > 0.5],
        fixed=True,
    )
    return torch.utils.data.default_collate([dataset[0], dataset[1]])


def trained(x):
    haze = models.train(x.pairs(), steps=2, width=2, batch_size=2, device=x.device)
    looks = [{"clean": clean, "degraded": sar} for clean, sar in zip(x.ground, x.sar, strict=True)]
    sar = models.train(looks, domain="intensity", steps=2, width=2, batch_size=2, device=x.device)
    return haze.scores.overall, sar.scores.overall


def fitted(x):
    """A search amplifies rounding, so only its start is compared."""
    for number in range(2):
        io.write_image(x.folder / f"clear/{number}.png", clear_scene(number))
        io.write_image(x.folder / f"real/{number}.png", 0.7 * clear_scene(number + 2) + 0.25)
    return D.fit(x.folder / "clear", x.folder / "real", device=x.device, steps=1, tile=32).before


def restored(x):
    options = {"device": x.device, "domain": "intensity"}
    model = DATA / "despeckler-v1.safetensors"
    scenes.restore(model, x.scene(x.sar[1]), x.folder / "out.tif", **options)
    return io.read_image(x.folder / "out.tif").pixels.numpy().tolist()


def written(x):
    info = io.read_image(x.scene(x.sar[1])).info
    with io.create_image(x.folder / "blocks.tif", info) as writer:
        writer.write(x.sar[1])
    io.write_mask(x.folder / "mask.tif", x.sar[1, 0] > 0.1, like=info, valid=x.sar[1, 0] > 0)
    lines = analysis.trace_waterline(analysis.detect_water(x.coast, domain="intensity"))
    io.write_lines(x.folder / "lines.geojson", lines, like=info)
    return [path.read_bytes() for path in sorted(x.folder.iterdir())]


FILTERS = "boxcar enhanced_lee frost gamma_map gaussian kuan lee lee_sigma median refined_lee"
CALLS = {
    **{f"{name}_filter": of_sar(getattr(F, f"{name}_filter")) for name in FILTERS.split()},
    "add_complex_speckle": added_to_sar(F.add_complex_speckle, correlation=0.3),
    "add_log_noise": added_to_sar(F.add_log_noise),
    "add_speckle": added_to_sar(F.add_speckle, looks=2.5, correlation=0.3),
    "add_uniform_speckle": added_to_sar(F.add_uniform_speckle),
    "apply_cloud": lambda x: F.apply_cloud(x.rgb, 3 * x.field),
    "apply_haze": lambda x: F.apply_haze(x.rgb, x.field, torch.tensor([0.8, 0.9])),
    "apply_speckle": lambda x: F.apply_speckle(x.sar, x.field, domain="amplitude"),
    "clear_sky": lambda x: F.clear_sky(x.field, fraction=0.3),
    "cloud_mask": lambda x: F.cloud_mask(x.field, 1 - x.field),
    "complex_speckle_field": drawn(F.complex_speckle_field, correlation=0.3),
    "depth_field": drawn(F.depth_field, model="ngo"),
    "depth_transmission": lambda x: F.depth_transmission(x.field),
    "despeckle": of_sar(F.despeckle),
    "dwt2 idwt2": lambda x: (found := F.dwt2(x.ground), F.idwt2(found)),
    "estimate_airlight": lambda x: F.estimate_airlight(x.hazy),
    "estimate_looks": of_sar(F.estimate_looks),
    "estimate_speckle_correlation": of_sar(F.estimate_speckle_correlation, per_axis=True),
    "field_transmission": lambda x: F.field_transmission(x.field, density=1.5),
    "haze_field": drawn(F.haze_field, periodic=False),
    "jpeg_compress": lambda x: F.jpeg_compress(x.rgb),
    "log_noise_field": drawn(F.log_noise_field),
    "lowpass_field": lambda x: F.lowpass_field(x.ground),
    "multilook": of_sar(F.multilook),
    "speckle_field": drawn(F.speckle_field, looks=3),
    "spectral_transmission": lambda x: F.spectral_transmission(x.field, [0.48, 0.56, 1.6]),
    "split_looks": lambda x: F.split_looks(F.add_complex_speckle(x.ground, generator=seeded())),
    "uniform_speckle_field": drawn(F.uniform_speckle_field),
    "wavelet_despeckle": lambda x: [F.wavelet_despeckle(x.sar, rule=r) for r in ("sure", "bayes")],
    "wsvr_despeckle": of_sar(F.wsvr_despeckle, iterations=3),
    "wsvr_fit": lambda x: F.wsvr_fit(x.field, iterations=3),
    # metrics
    "eei": compared(metrics.eei),
    "enl": lambda x: metrics.enl(x.sar, region=x.field > 0.5),
    "enl_gain": compared(metrics.enl_gain),
    "er": compared(metrics.er),
    "hde haze_level": lambda x: (score := metrics.hde(x.hazy), metrics.haze_level(score)),
    "iou": lambda x: metrics.iou(x.field > 0.4, x.field > 0.6),
    "line_distance": lambda x: metrics.line_distance(x.field > 0.9, x.field < 0.1),
    "look_pair_score": compared(metrics.look_pair_score),
    "psnr": compared(metrics.psnr),
    "snr": compared(metrics.snr),
    "spectral_angle": lambda x: metrics.spectral_angle(x.hazy, x.rgb),
    "ssim": compared(metrics.ssim),
    "std_gain": compared(metrics.std_gain),
    # analysis
    "band_textures": lambda x: analysis.band_textures(x.rgb[1], standardize=True),
    "detect_water": lambda x: analysis.detect_water(x.coast, domain="intensity"),
    "mask_edges": lambda x: analysis.mask_edges(x.field[0, 0] > 0.5),
    "select_bands": lambda x: analysis.select_bands(x.rgb[1], 2),
    # transforms
    "Chain": degraded(T.Chain, "rgb", steps=[T.RandomHaze(), v2.GaussianBlur(3)]),
    "Degradation": degraded(Dimming, "rgb", p=0.5),
    "Despeckle": of_sar(T.Despeckle(method="lee")),
    "KorniaAugmentation": in_kornia,
    "RandomCirrusHaze": lambda x: T.RandomCirrusHaze(x.field[0, 0])(x.rgb, generator=seeded()),
    "RandomCloud": degraded(T.RandomCloud, "rgb", level="moderate", relief=0.3, cloud_mask=True),
    "RandomDepthHaze": degraded(T.RandomDepthHaze, "rgb"),
    "RandomHaze": degraded(T.RandomHaze, "rgb", level="dense", shadow=0.5, blur=1, noise=0.01),
    "RandomLogNoise": degraded(T.RandomLogNoise, "sar"),
    "RandomSpeckle": degraded(T.RandomSpeckle, "sar", looks=(1, 4), second_draw=True),
    "RandomUniformSpeckle": degraded(T.RandomUniformSpeckle, "sar"),
    # Datasets, scoring, training and files
    "PairedDataset": paired,
    "evaluate": lambda x: D.evaluate(lambda image: (image - 0.2) / 0.7, x.pairs()),
    "Model": lambda x: (
        x.model("despeckler")(x.sar),
        x.model("dehazer")(torch.cat([x.hazy, x.field], 1)),
    ),
    "train": trained,
    "fit": fitted,
    "restore": restored,
    "assess": lambda x: scenes.assess(x.scene(x.sar[1]), x.model("despeckler"), domain="intensity"),
    "write_image create_image ImageWriter write_mask write_lines trace_waterline": written,
}
"""By the public names that each call covers."""

ONLY_FILES = {"FolderPairs", "HDF5Pairs", "ImageTiles", "LookPairs", "generate"}
"""These read their pixels from files, and so on the CPU."""


def leaves(value):
    if dataclasses.is_dataclass(value):
        value = vars(value)
    if isinstance(value, Mapping):
        value = sorted(value.items())
    if isinstance(value, list | tuple):
        return [leaf for part in value for leaf in leaves(part)]
    return [value]


def check_like_cpu(call, accelerator, folder):
    def result_on(device):
        torch.manual_seed(0)
        return leaves(call(Inputs(device, folder / device.type)))

    for expected, found in zip(result_on(torch.device("cpu")), result_on(accelerator), strict=True):
        if isinstance(expected, torch.Tensor):
            assert found.device.type == accelerator.type
            torch.testing.assert_close(found.cpu(), expected, rtol=2e-3, atol=1e-4, equal_nan=True)
        elif isinstance(expected, float):
            assert found == pytest.approx(expected, rel=2e-3, abs=1e-4, nan_ok=True)
        else:
            assert found == expected


@pytest.mark.slow
@pytest.mark.parametrize("names", CALLS)
def test_the_result_is_that_of_the_cpu_and_stays_on_the_device(names, accelerator, tmp_path):
    check_like_cpu(CALLS[names], accelerator, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("name", RECIPES)
def test_a_ready_recipe_degrades_as_on_the_cpu(name, accelerator, tmp_path):
    recipe = D.load_recipe(name)
    images = {None: "rgb", "landsat-l1": "landsat", "sentinel2": "sentinel2"}[recipe.sensor]
    call = degraded(recipe.transform, "ground" if recipe.degradation == "speckle" else images)
    check_like_cpu(call, accelerator, tmp_path)


@pytest.mark.parametrize("sky", SKIES)
def test_a_built_in_sky_is_drawn_as_on_the_cpu(sky, accelerator, tmp_path):
    options = {"wavelengths": LANDSAT_WAVELENGTHS, "relief": 1, "cloud_mask": True}
    check_like_cpu(degraded(T.RandomCloud, "landsat", skies=sky, **options), accelerator, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("others", [[], ["cumulus"]], ids=["alone", "beside a rough top"])
@pytest.mark.parametrize(
    "options",
    [{}, {"level": "moderate"}, {"cloud_cover": 0.4, "cast_shadows": True}],
    ids=["drawn", "solved", "exact cover"],
)
def test_billowed_tops_of_water_and_ice_are_as_on_the_cpu(others, options, accelerator, tmp_path):
    """Each sky of the natural RGB recipe is made as likely as any other, so that all are drawn."""
    skies = [dict(sky) | {"weight": 0.3} for sky in D.load_recipe("natural").skies] + others
    cloud = T.RandomCloud(skies=skies, relief=1, cloud_mask=True, **options)

    def call(x):
        sample = cloud.degrade(x.rgb.repeat(12, 1, 1, 1), generator=seeded())
        record = sample.record
        # An exact cover leaves out the veil, which has no cloud.
        assert len(record["sky"].cpu().unique()) == len(skies) - ("cloud_cover" in options)
        assert record["top_height"].max() > 0 and record["billows"].max() > 0.7
        assert record["ice"].any() and not record["ice"].all()
        return sample

    check_like_cpu(call, accelerator, tmp_path)


def takes_tensors(value):
    """A class that only holds results does not compute."""
    if inspect.isclass(value):
        return issubclass(value, torch.nn.Module | torch.utils.data.Dataset)
    parameters = inspect.signature(value).parameters if inspect.isfunction(value) else {}
    return "device" in parameters or any("Tensor" in str(p.annotation) for p in parameters.values())


def test_every_public_name_that_takes_tensors_has_a_call():
    packages = [importlib.import_module(f"hazegen.{name}") for name in hazegen._SUBPACKAGES]
    public = {name: getattr(package, name) for package in packages for name in package.__all__}
    listed = {name for names in CALLS for name in names.split()} | ONLY_FILES
    missing = sorted(name for name in public.keys() - listed if takes_tensors(public[name]))
    assert not missing, (
        f"No test runs {', '.join(missing)} on a second device. Add an entry to CALLS in "
        f'tests/{Path(__file__).name}, such as "{missing[0]}": lambda x: {missing[0]}(x.rgb), '
        "where x is an `Inputs`; pass generator=seeded() if it draws. If its pixels come only "
        "from files, add its name to ONLY_FILES instead."
    )
    assert not listed - public.keys(), "These are not public; remove them from CALLS or ONLY_FILES."
