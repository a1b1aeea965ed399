"""Finding the layer that marks a scene's cloud, among its files or among the bands of a stack."""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from hazegen.io.formats.base import CloudLayer, RasterSource, read_codes
from hazegen.io.products.names import has_word
from hazegen.io.products.registry import Product, ProductType, product_of_file, product_types

# A larger layer is only sampled, as it is searched whenever the scene is opened.
_MOST_SEARCHED_VALUES = 1 << 26
# An 8-bit layer has this outside the scene, where it is no code.
_FILL_OF_BYTES = 255


def cloud_in_files(
    product: Product,
    own_type: ProductType | None,
    open_layer: Callable[[str], RasterSource],
    *,
    is_trusted: bool,
) -> CloudLayer | None:
    """Find the best of a product's layers that says anything.

    Args:
        open_layer: Takes a key of `product.layers`.
        is_trusted: The product is as its agency made it, so that a layer of zeros is a clear sky.
    """
    for word, owner in _cloud_words(own_type):
        for name in product.layers:
            if re.fullmatch(word, name):
                raster = open_layer(name)
                bands = tuple(range(raster.count))
                if is_trusted or _has_codes(raster, bands):
                    return _layer(raster, bands, word, owner, product)
    return None


def cloud_in_stack(source: RasterSource) -> tuple[CloudLayer | None, list[str]]:
    """Find the best of a file's quality bands that says anything, with notes on its decoding."""
    names = source.descriptions
    if source.count < 2 or not any(names):
        return None, []
    product = product_of_file(source.path, names)
    for word, owner in _cloud_words(None):
        bands = tuple(index for index, name in enumerate(names) if has_word(name, word))
        if bands and _has_codes(source, bands):
            return _layer(source, bands, word, owner, product), product.notes
    return None, []


def _cloud_words(own_type: ProductType | None) -> Iterator[tuple[str, ProductType]]:
    """Yield each word that names a cloud layer with its product type, those of `own_type` first.

    Bare bands may be of no known type, and still come with a layer of one.
    """
    for owner in sorted(product_types(), key=lambda each: each is not own_type):
        for word in owner.cloud_layers:
            yield word, owner


def _layer(
    raster: RasterSource, bands: tuple[int, ...], word: str, owner: ProductType, product: Product
) -> CloudLayer:
    highest = partial(_highest_code, raster, bands)
    return CloudLayer(raster, bands, owner.cloud_decoder(word, product, highest))


def _has_codes(raster: RasterSource, bands: Sequence[int]) -> bool:
    """Tell whether a quality layer holds any code other than 0.

    A layer of zeros may never have been filled in, as QA60 was not from 2022 to 2024.
    """
    windows = raster.sample_windows()
    if len(windows) > 1 and raster.values <= _MOST_SEARCHED_VALUES:
        windows += raster.strips()
    return any(read_codes(raster, bands, window).any() for window in windows)


def _highest_code(raster: RasterSource, bands: Sequence[int]) -> float:
    patches = [read_codes(raster, bands[:1], window) for window in raster.sample_windows()]
    codes = np.concatenate(patches, None)
    return float(codes[codes != _FILL_OF_BYTES].max(initial=0))
