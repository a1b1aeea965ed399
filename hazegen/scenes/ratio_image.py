"""The statistics by which `assess` judges a despeckled scene."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from hazegen import functional as F
from hazegen import metrics
from hazegen._core.sar import Domain, to_intensity
from hazegen._core.sliding import crop
from hazegen._core.warning import warn
from hazegen.errors import InputError
from hazegen.functional.speckle.correlated import intensity_correlations
from hazegen.scoring.scores import points_to_scale

WindowPairs = list[tuple[Tensor, Tensor]]

# This many pixels at each side of a window are left out, as a filter lacks context there.
_EDGE = 8
# Pixels whose speckle is correlated no more than this are taken to share none.
_NO_CORRELATION = 0.01
_LONGEST_LAG = 16
# The ratio is undefined where the result is not positive. That may hold for this share.
_MOST_UNDEFINED = 0.01


@dataclass(frozen=True)
class Assessment:
    """The result of `assess`. The ratio image is the speckled intensity over the despeckled one.

    Attributes:
        look_pair_score: See `metrics.look_pair_score`; None where it cannot be had.
        ratio_mean: 1 at best. A change of brightness moves it, and smoothed texture lowers it.
        ratio_looks: Equal to `looks` if just the speckle was removed; more if some was left.
        ratio_structure: The correlation of the ratio's logarithm between pixels that share no
            speckle. It is 0 at best, and rises as edges and texture are removed too.
        looks: The estimated looks of the speckled image.
    """

    look_pair_score: float | None
    ratio_mean: float
    ratio_looks: float
    ratio_structure: float
    looks: float


def assessment(despeckled: WindowPairs, look_pairs: WindowPairs, domain: Domain) -> Assessment:
    """Compute the statistics that judge a despeckler.

    The inputs are (speckled, despeckled) windows, and (despeckled look, other look) windows.
    """
    speckled, smooth = _inner_intensities(despeckled, domain)
    has_data = (speckled > 0) & speckled.isfinite()
    is_undefined = has_data & ~(smooth > 0)
    if is_undefined.sum() > _MOST_UNDEFINED * has_data.sum() or not has_data.any():
        raise InputError("The despeckled image is empty or not positive where the scene has data.")
    ratio = (speckled / smooth).where(has_data & (smooth > 0), torch.nan)
    windows_with_data = speckled[has_data.flatten(1).any(1)].float()
    structure = _structure(ratio, _lag_beyond_speckle(windows_with_data))
    score = _look_pair_score(look_pairs, domain) if look_pairs else None
    mean = ratio.nanmean()
    _warn_of_brightness(mean.item())
    return Assessment(
        look_pair_score=score,
        ratio_mean=mean.item(),
        ratio_looks=(mean**2 / (ratio - mean).square().nanmean()).item(),
        ratio_structure=structure,
        looks=F.estimate_looks(windows_with_data).median().item(),
    )


def _inner_intensities(pairs: WindowPairs, domain: Domain) -> list[Tensor]:
    """Stack each side of the pairs as (N, C, H, W) intensities, without the windows' edges."""
    sides = []
    for windows in zip(*pairs, strict=True):
        is_small = min(windows[0].shape[1:]) <= 4 * _EDGE
        inner = crop(torch.stack(windows), 0 if is_small else _EDGE)
        sides.append(to_intensity(inner.double(), domain))
    return sides


def _lag_beyond_speckle(speckled: Tensor) -> int:
    """Find the distance in pixels, at least 2, at which speckle is no longer shared."""
    correlation = F.estimate_speckle_correlation(speckled, per_axis=True).median(0).values.max()
    is_shared = intensity_correlations(correlation[None], _LONGEST_LAG) > _NO_CORRELATION
    return 1 + max(1, int(is_shared.sum()))


def _structure(ratio: Tensor, lag: int) -> float:
    """Compute the autocorrelation of the ratio's logarithm at `lag`, averaged over both axes."""
    if max(ratio.shape[2:]) <= lag:
        raise InputError(
            f"The scene has {ratio.shape[2]} x {ratio.shape[3]} pixels, which all share their "
            "speckle; give a larger one."
        )
    log = ratio.log() - ratio.log().nanmean()
    covariances = []
    for axis in (2, 3):
        length = log.shape[axis] - lag
        if length > 0:
            covariances.append(
                (log.narrow(axis, lag, length) * log.narrow(axis, 0, length)).nanmean()
            )
    return (sum(covariances) / len(covariances) / log.square().nanmean()).item()


def _look_pair_score(look_pairs: WindowPairs, domain: Domain) -> float:
    estimates, others = _inner_intensities(look_pairs, domain)
    # The windows are joined, one below the other, into one image.
    return metrics.look_pair_score(torch.cat(list(estimates), 1), torch.cat(list(others), 1)).item()


def _warn_of_brightness(ratio_mean: float) -> None:
    measured = f"The scene's intensity is on average {ratio_mean:.3g} times the result's"
    # The ratio is one of intensities, and the result may have been scaled as amplitude.
    if points_to_scale(ratio_mean) or points_to_scale(math.sqrt(ratio_mean)):
        warn(f"{measured}. That points to another scale; check how it was saved.", 4)
    elif not 0.5 < ratio_mean < 2:
        warn(f"{measured}, where 1 is ideal. For two files, check their order, and --domain.", 4)
