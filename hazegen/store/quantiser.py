"""One scale on which all the pairs of a dataset fit into 8-bit or 16-bit PNG files."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hazegen._core.checks import check_number
from hazegen._core.sar import to_intensity
from hazegen.errors import InputError
from hazegen.sample import INPUT, VALID, float_image
from hazegen.store.file import PairFile, as_tensors
from hazegen.store.format import SPLITS

_SAMPLED_ROWS = 200
# A few bright targets would otherwise leave SAR with a handful of grey levels.
_SAR_QUANTILE = {8: 0.999, 16: 1.0}


@dataclass
class Quantiser:
    """value = stored · scale, where the value of SAR is its amplitude."""

    bits: int
    bands: list[int]
    domain: Any
    peak: float = 1.0
    saturated: int = 0

    @classmethod
    def of(
        cls, file: PairFile, bits: int, bands: Sequence[Any] | None, peak: float | None
    ) -> "Quantiser":
        if bits not in _SAR_QUANTILE:
            raise InputError(f"bits must be 8 or 16, got {bits!r}.")
        quantiser = cls(bits, _band_positions(file, bands), file.header.spec.domain)
        if peak is not None:
            check_number("peak", peak, above=0)
        quantiser.peak = peak or quantiser._measured_peak(file)
        return quantiser

    @property
    def scale(self) -> float:
        return self.peak / (2**self.bits - 1)

    def values(self, sample: dict[str, Any], key: str) -> np.ndarray:
        pixels = float_image(as_tensors(sample), key)[..., self.bands, :, :].double()
        if self.domain:
            pixels = to_intensity(pixels, self.domain).relu().sqrt()
        return pixels.nan_to_num(0).numpy()

    def stored(self, sample: dict[str, Any], key: str) -> np.ndarray:
        counts = np.rint(self.values(sample, key) / self.scale)
        limited = counts.clip(0, 2**self.bits - 1)
        self.saturated += int((limited != counts).sum())
        return limited.astype(f"uint{self.bits}")

    def _measured_peak(self, file: PairFile) -> float:
        counts = file.header.counts
        step = sum(counts.values()) // _SAMPLED_ROWS + 1
        names = {INPUT, VALID} & set(file.schema)
        rows = (
            file.row(split, row, names) for split in SPLITS for row in range(0, counts[split], step)
        )
        share = _SAR_QUANTILE[self.bits] if self.domain else 1.0
        peak = max(float(np.quantile(self.values(row, INPUT), share)) for row in rows)
        if self.domain:
            return peak or 1.0
        return max(peak, 1.0)  # Reflectance is never stretched.


def _band_positions(file: PairFile, bands: Sequence[Any] | None) -> list[int]:
    header = file.header
    count = len(header.bands)
    if not bands:
        bands = range(count) if count in (1, 3) else header.rgb_bands or ()
    names = [name.lower() for name in header.band_names]
    positions: list[Any] = []
    for band in bands:
        if isinstance(band, str) and band.lower() in names:
            positions.append(names.index(band.lower()))
        else:
            positions.append(band)
    if len(positions) not in (1, 3) or not all(each in range(count) for each in positions):
        raise InputError(
            f"A PNG holds one band or three, and {file.path.name} has {count} "
            f"({', '.join(header.band_names)}); choose among them with --bands."
        )
    return positions
