"""Clean and degraded pairs, made on the fly."""

import hashlib
import inspect
import operator
import os
from collections.abc import Callable, Iterable, Iterator, Sized
from dataclasses import replace
from typing import Any, get_args

import torch
from torch import Tensor, distributed
from torch.utils.data import get_worker_info
from torchvision import tv_tensors

from hazegen import functional as F
from hazegen import io
from hazegen._core.checks import check_choice, parse_choice
from hazegen._core.generators import drawing_from
from hazegen._core.randomness import derive_seed, one_thread
from hazegen._core.sar import Domain
from hazegen._core.warning import filter_warnings, warn
from hazegen.datasets._workers.epochs import Epochs
from hazegen.datasets._workers.shared_integers import SharedIntegers
from hazegen.datasets._workers.warning_log import WarningLog
from hazegen.datasets.base import Pairs, as_bytes, check_dtype, names_of, without_nan
from hazegen.datasets.geometry.apply import Geometry, apply_geometry
from hazegen.datasets.image_loader import ImageLoader
from hazegen.datasets.items import (
    has_integer_index,
    label_is_mask,
    read_as,
    source_of,
    split_item,
    tile_info,
)
from hazegen.datasets.recipe_reading import warn_if_unsuited
from hazegen.datasets.sampler import has_process_group
from hazegen.datasets.tiles import ImageTiles
from hazegen.errors import InputError
from hazegen.recipes.measured import measured_options, noise_option
from hazegen.recipes.recipe import Recipe
from hazegen.sample import Schema
from hazegen.spec import PixelSpec
from hazegen.store.recipes import load_recipe
from hazegen.targets.measure import LEAST_SIDE, SPECKLED_BELOW, measure, speckled_target_note
from hazegen.transforms import Degradation
from hazegen.transforms.adapters.calling import Caller, check_callable, describe, is_eight_bit
from hazegen.transforms.inputs.binding import expectation, for_pixels
from hazegen.transforms.inputs.containers import with_bands_first

# Each of these checks costs a read or a measurement, so it looks at a few items only.
_ITEMS_PROBED_FOR_SCALE = 16
_ITEMS_CHECKED = 8
# TorchGeo's samplers ask a dataset for these.
_GEO_ATTRIBUTES = ("bounds", "crs", "index", "res")


class PairedDataset(Pairs):
    """Degrade clean images as they are read. A sample depends on (seed, epoch, index) alone.

    A sample holds float32 (C, H, W) "clean" and "degraded", the bool (1, H, W) "valid", the
    degradation's record, and the item's other fields. Nodata is 0 in the images.

    Args:
        images: A Dataset or sequence. An item is an image (a tensor, an array, a PIL image or a
            path), a dict that holds one, or a tuple that starts with one. A TorchGeo dataset works
            with its samplers.
        degradation: A recipe, its name or its file, or a random transform of hazegen. It is fitted
            to each image's source by `for_pixels`. Any other callable works, without a record;
            `transforms.Chain` joins both kinds.
        seed: Any whole number.
        geometry: A transform of torchvision, kornia or albumentations, such as a crop and a flip.
            It comes before the degradation, and moves every raster of the image's size. Its
            padding is not valid.
        masks: One label image for each item; it becomes the sample's "mask".
        image_key: Where a dict holds its image.
        fixed: Ignore `set_epoch`, as validation should.
        fresh: Draw anew at every read, as training should, with no `set_epoch`. The samples then
            follow torch's global seed.
        fields: Keep only these of the record and the item's fields, besides the images and "valid".
        dtype: torch.uint8 rounds the images of 8-bit data. With `fields=[]`, that is the fastest
            way to load.
        **options: Those of `hazegen.io.open_image`, for items that `ImageTiles` has not read.

    Examples:
        >>> from hazegen.transforms import RandomHaze
        >>> pairs = PairedDataset(torch.rand(8, 3, 32, 32), RandomHaze(), seed=0)
        >>> pairs[0]["degraded"].shape, pairs[0]["transmission"].shape
        (torch.Size([3, 32, 32]), torch.Size([1, 32, 32]))
        >>> PairedDataset(torch.rand(8, 3, 32, 32), "natural", fresh=True)
        PairedDataset(8 pairs, images=Tensor, degradation=RandomCloud, seed=0, fresh)
    """

    def __init__(
        self,
        images: Any,
        degradation: Callable[[Tensor], Tensor] | Recipe | str | os.PathLike[str],
        *,
        seed: int = 0,
        geometry: Geometry | None = None,
        masks: Any = None,
        image_key: str = "image",
        fixed: bool = False,
        fresh: bool = False,
        fields: Iterable[str] | None = None,
        dtype: torch.dtype = torch.float32,
        **options: Any,
    ) -> None:
        if isinstance(images, str | os.PathLike):
            raise InputError(f"images is a Dataset or a sequence; use ImageTiles({str(images)!r}).")
        if masks is not None and len(masks) != len(images):
            raise InputError(f"Got {len(masks)} masks for {len(images)} images; give one each.")
        if fixed and fresh:
            raise InputError("Give fresh=True for training or fixed=True for validation, not both.")
        for name in options:
            check_choice("option", name, list(inspect.signature(io.open_image).parameters)[1:])
        if isinstance(degradation, str | os.PathLike):
            degradation = load_recipe(degradation)
        if isinstance(degradation, Recipe):
            degradation = _transform_of(degradation, images)
        check_callable(degradation)
        self.degradation: Callable[[Tensor], Tensor] = degradation
        self.seed = operator.index(seed)
        self.geometry = geometry
        self.masks = masks
        self.image_key = image_key
        self.fixed = fixed
        self.fresh = fresh
        self._options = options
        check_dtype(dtype)
        self.fields = names_of(fields)
        self.dtype = dtype
        self._epochs = Epochs()
        self._log = WarningLog()
        self._items_checked = SharedIntegers(1)
        self._call = Caller(may_resize=True)
        self._loader = ImageLoader(degradation, options, self._log)
        self.images = read_as(images, self._loader.recipe)
        with drawing_from(torch.Generator()), filter_warnings(self._log):
            self._loader.settle_scale(self._images_to_probe())
            # A contradiction is refused here, not in a worker.
            spec = self._first_info() or PixelSpec()
            for_pixels(degradation, replace(spec, domain=self.domain))  # type: ignore[arg-type]

    def _first_info(self) -> io.ImageInfo | None:
        if not has_integer_index(self.images) or len(self) == 0:
            return None
        return tile_info(self.images, 0)

    @property
    def domain(self) -> str | None:
        """The SAR domain of the samples; None if they are optical."""
        known = None
        if info := self._first_info():
            known = info.domain
        elif stated := self._options.get("domain"):
            known = parse_choice("domain", stated, get_args(Domain))
        return known or expectation(self.degradation).domain.value

    def _spaced_indices(self, count: int) -> range:
        """Indices from all over the dataset; none if it is indexed by place."""
        if not has_integer_index(self.images):
            return range(0)
        return range(0, len(self), len(self) // count + 1)

    def _images_to_probe(self) -> Iterator[Any]:
        """Some of the images whose scale no `ImageTiles` has decided."""
        for index in self._spaced_indices(_ITEMS_PROBED_FOR_SCALE):
            if tile_info(self.images, index) is None:
                yield split_item(self.images[index], self.image_key)[0]

    def __getattr__(self, name: str) -> Any:
        if name in _GEO_ATTRIBUTES and hasattr(vars(self).get("images"), "res"):
            return getattr(self.images, name)
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def set_epoch(self, epoch: int) -> None:
        """Draw new samples from now on. Call it before the epoch's loop starts."""
        self._epochs.set(0 if self.fixed else epoch)

    def __len__(self) -> int:
        return len(self.images)

    def __repr__(self) -> str:
        size = f"{len(self)} pairs, " if isinstance(self.images, Sized) else ""
        degradation = describe(self.degradation).partition("(")[0]
        if self.fresh:
            mode = "fresh"
        elif self.fixed:
            mode = "fixed"
        else:
            mode = f"epoch={self._epochs.current}"
        return (
            f"{type(self).__name__}({size}images={type(self.images).__name__}, "
            f"degradation={degradation}, seed={self.seed}, {mode})"
        )

    def _plot_spec(self) -> PixelSpec:
        spec: PixelSpec = PixelSpec()
        if has_integer_index(self.images) and len(self):
            with filter_warnings(self._log):
                spec = self._load(0)[1]
        return replace(spec, domain=spec.domain or self.domain)  # type: ignore[arg-type]

    def __getitem__(self, index: Any) -> dict[str, Any]:
        if hasattr(index, "__index__"):
            index = range(len(self))[index]
            key = index
        elif isinstance(index, slice) and not hasattr(self.images, "res"):
            raise TypeError(
                "A PairedDataset takes one index; use torch.utils.data.Subset for many."
            )
        else:  # A place, from a sampler of TorchGeo.
            key = int.from_bytes(hashlib.blake2b(repr(index).encode(), digest_size=8).digest())
        keys = [self.seed, self._epochs.current, key]
        if self.fresh:
            keys += _fresh_keys()
        seed = derive_seed(*keys)
        if not (self.fixed or self.fresh):
            self._epochs.watch(key, len(self))
        generator = torch.Generator().manual_seed(seed)
        with one_thread(), filter_warnings(self._log):
            clean, spec, fields = self._load(index, generator)
            degradation = for_pixels(self.degradation, spec)
            if self._items_checked.values[0] < _ITEMS_CHECKED:
                self._check_source(clean, spec)
            if isinstance(degradation, Degradation):
                degraded, record = degradation.degrade(with_bands_first(clean), generator=generator)
            else:
                degraded, record = self._call(degradation, clean, seed, start=generator)
            return self._as_sample({"clean": clean, "degraded": degraded, **record}, fields)

    def _as_sample(self, pair: dict[str, Any], fields: dict[str, Any]) -> dict[str, Any]:
        sample = without_nan(pair)
        # A field of the item is renamed if the pair has one of that name.
        of_item = {
            f"source_{name}" if name in sample else name: value for name, value in fields.items()
        }
        sample = of_item | sample
        if self.fields is not None:
            for name in self.fields:
                check_choice("field", name, sample)
            sample = {name: sample[name] for name in (*Schema.of(sample).essentials, *self.fields)}
        return as_bytes(sample) if self.dtype == torch.uint8 else sample

    def _check_eight_bit(self, clean: Tensor, spec: PixelSpec) -> None:
        is_known_eight_bit = isinstance(spec, io.ImageInfo) and spec.eight_bit
        if self.domain or not (is_known_eight_bit or is_eight_bit(clean)):
            raise InputError(
                "uint8 is for 8-bit optical images, and would round these; leave out dtype."
            )

    def _check_source(self, clean: Tensor, spec: PixelSpec) -> None:
        self._items_checked.values[0] += 1
        if isinstance(spec, io.ImageInfo):
            warn_if_unsuited(self._loader.recipe, spec)
        self._check_for_speckle(clean)

    def _check_for_speckle(self, clean: Tensor) -> None:
        """The texture of one tile can pass for speckle, so others must bear it out."""
        domain: Any = self.domain
        if not domain or min(clean.shape[1:]) < LEAST_SIDE:
            return
        looks = F.estimate_looks(clean, domain=domain)
        if not looks < SPECKLED_BELOW:  # Nor does NaN show speckle.
            return
        self._items_checked.values[0] = _ITEMS_CHECKED  # The others are checked here and now.
        others = [self._load(index)[0] for index in self._spaced_indices(_ITEMS_CHECKED)]
        looks_of_others = [F.estimate_looks(other, domain=domain) for other in others]
        median = torch.stack([looks, *looks_of_others]).median()
        if median < SPECKLED_BELOW:
            remedy = 'ImageTiles(..., target="multilook") gives a target with less.'
            warn(speckled_target_note(median.item(), remedy))

    def _load(self, index: Any, generator: Any = None) -> tuple[Tensor, PixelSpec, dict[str, Any]]:
        generator = generator or torch.Generator()
        with drawing_from(generator):
            return self._loaded(index, generator.initial_seed())

    def _loaded(self, index: Any, seed: int) -> tuple[Tensor, PixelSpec, dict[str, Any]]:
        """An item's clean image, what its pixels mean, and its fields, after the geometry."""
        item = self.images[index]
        image, fields = split_item(item, self.image_key)
        clean, spec = self._loader.load(image, tile_info(self.images, index))
        if self.dtype == torch.uint8:
            self._check_eight_bit(clean, spec)
        if label_is_mask(item, fields, clean.shape[-2:]):
            fields = {"mask": fields["label"]}
        if self.masks is not None:
            fields["mask"] = self.masks[index]
        if fields.get("mask") is not None:
            fields["mask"] = _checked_mask(fields["mask"], clean, index)
        if self.geometry is not None:
            images, fields = apply_geometry(self.geometry, {"clean": clean}, fields, seed)
            clean = images["clean"]
        return clean.contiguous(), spec, fields


def _checked_mask(given: Any, clean: Tensor, index: Any) -> tv_tensors.Mask:
    if isinstance(given, str | os.PathLike):
        given = io.read_mask(given)
    mask = tv_tensors.Mask(given)
    if mask.shape[-2:] != clean.shape[-2:]:
        raise InputError(
            f"The mask of item {index} is {tuple(mask.shape)}, but its image is "
            f"{tuple(clean.shape)}; give masks of the images' size."
        )
    return mask


def _fresh_keys() -> tuple[int, ...]:
    """A DataLoader reseeds the global generator of its workers, and DDP may not of its ranks."""
    worker = get_worker_info()
    worker_seed = worker.seed if worker else 0
    rank = distributed.get_rank() if has_process_group() else 0
    return int(torch.randint(1 << 62, ())), worker_seed, rank


def _transform_of(recipe: Recipe, images: Any) -> Degradation:
    """A recipe's transform, with what only its sources can tell."""
    tiles = source_of(images, 0)[0] if has_integer_index(images) and len(images) else None
    is_measured = isinstance(tiles, ImageTiles) and tiles.speckle is not None
    if recipe.measure_speckle and recipe.looks is None and not is_measured:
        warn(
            "The recipe takes its speckle from the sources, but these images were not measured, so "
            'the default looks are used. Make them with ImageTiles(..., target="auto").',
            stacklevel=3,
        )
    if not isinstance(tiles, ImageTiles):
        return recipe.transform()
    recipe = _with_measured_speckle(recipe, tiles)
    try:
        return recipe.transform()
    except InputError:  # It needs a pixel size, or the names of its bands.
        return recipe.transform(tiles._read_as(recipe).infos[0])


def _with_measured_speckle(recipe: Recipe, tiles: ImageTiles) -> Recipe:
    """The recipe with the speckle and the noise of the tiles' sources, if it asks for those."""
    speckle = tiles._measured_speckle
    if speckle and recipe.measure_noise and not speckle.removed_noise:
        files = [info.path for info in tiles.infos]
        speckle = measure(files, tiles._request, with_noise=True)
    if not speckle:
        return recipe
    measured = measured_options(recipe, speckle) if recipe.measure_speckle else {}
    return recipe.model_copy(update=measured | noise_option(recipe, speckle))
