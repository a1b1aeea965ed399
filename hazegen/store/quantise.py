"""One scale on which a whole dataset becomes 8- or 16-bit pictures."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from hazegen._core.checks import check_number
from hazegen._core.domains import to_intensity
from hazegen.errors import InputError

from .file import PairFile, pixels_with_nan
from .format import SPLITS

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
        header, count = file.header, len(file.header.bands)
        if bits not in _SAR_QUANTILE:
            raise InputError(f"bits must be 8 or 16, got {bits!r}.")
        chosen = list(bands or (range(count) if count in (1, 3) else header.rgb_bands or ()))
        names = [name.lower() for name in header.band_names]
        chosen = [
            names.index(b.lower()) if isinstance(b, str) and b.lower() in names else b
            for b in chosen
        ]
        if len(chosen) not in (1, 3) or not all(b in range(count) for b in chosen):
            raise InputError(
                f"A PNG holds one band or three, and {file.path.name} has {count} "
                f"({', '.join(header.band_names)}); choose among them with --bands."
            )
        quantiser = cls(bits, chosen, header.kind.domain)
        if peak is not None:
            check_number("peak", peak, above=0)
        quantiser.peak = peak or quantiser._measured_peak(file)
        return quantiser

    @property
    def scale(self) -> float:
        return self.peak / (2**self.bits - 1)

    def values(self, sample: dict[str, Any], key: str) -> np.ndarray:
        pixels = torch.from_numpy(pixels_with_nan(sample, key)[self.bands]).double()
        if self.domain:
            pixels = to_intensity(pixels, self.domain).relu().sqrt()
        return pixels.nan_to_num(0).numpy()

    def stored(self, sample: dict[str, Any], key: str) -> np.ndarray:
        counts = np.rint(self.values(sample, key) / self.scale)
        limited = counts.clip(0, 2**self.bits - 1)
        self.saturated += int((limited != counts).sum())
        return limited.astype(f"uint{self.bits}")

    def _measured_peak(self, file: PairFile) -> float:
        counts, columns = file.header.counts, file.header.columns
        step, names = (
            sum(counts.values()) // _SAMPLED_ROWS + 1,
            {"degraded", "valid"} & set(columns),
        )
        rows = (
            file.row(split, row, names) for split in SPLITS for row in range(0, counts[split], step)
        )
        share = _SAR_QUANTILE[self.bits] if self.domain else 1.0
        peak = max(float(np.quantile(self.values(row, "degraded"), share)) for row in rows)
        return (peak or 1.0) if self.domain else max(peak, 1.0)
