"""The default despeckler: a thresholded pilot, then Wiener shrinkage guided by it."""

from functools import partial, reduce

import torch
from torch import Tensor

from hazegen._core.pieces import by_bands, by_tiles
from hazegen._core.sar import Domain, check_domain
from hazegen._core.sliding import box_sum
from hazegen._core.tensors import Parameter, fold, in_chunks, pad, per_item, without_autocast
from hazegen.functional.speckle.correlated import both_axes, intensity_correlations
from hazegen.functional.speckle.estimation import fit_speckle
from hazegen.functional.speckle.log import (
    fill_nodata,
    from_log,
    masked_mean,
    relative_intensity,
    to_log,
)
from hazegen.functional.speckle.patches import LEAST_SIDE, regress_patches
from hazegen.functional.speckle.shrinkers import LAGS, shrink_cosines, shrink_haar
from hazegen.options import DespeckleOptions, bounds

_BOUNDS = bounds(DespeckleOptions)
# Thresholds of the pilot, in standard deviations of the noise.
_HAAR_THRESHOLD = 2.5
_COSINE_THRESHOLD = 3.1
# Speckle passes this many standard deviations of its cube root in under one pixel in a million.
_TARGET_DEVIATIONS = 5.0
_RING = 3
# Intensity, over that of its surroundings, from which an object counts as bright.
_BRIGHT_OBJECT = 20.0
# The pilot's own noise passes for signal in the Wiener gain; overstating the noise offsets that.
_WIENER_CAUTION = 1.25
# Sampling and rounding leave some noise uncorrelated, however smooth the speckle.
_WHITE_SHARE = 0.05
# How far `_despeckle_log` looks, rounded up to the grid of the regression: 36 pixels for the pilot
# and its targets, 31 for the Wiener step, 37 for the regression and 32 for the local mean.
_REACH = 136


def despeckle(
    image: Tensor,
    *,
    looks: Parameter | None = None,
    domain: Domain = "intensity",
    correlation: Parameter | None = None,
    vertical_correlation: Parameter | None = None,
    patches: bool = True,
) -> Tensor:
    """Remove speckle with hazegen's best method that needs no training.

    A pilot p of the log reflectivity comes from thresholding in two shift-invariant transforms:
    undecimated Haar and sliding 8 × 8 DCT. Then p + I/eᵖ − 1, whose noise is additive with
    variance 1/L, is shrunk in both by the empirical Wiener gain p̂² / (p̂² + σ²), with p̂ the
    pilot's coefficient and σ² the noise in it (Ghael, Sayeed and Baraniuk 1997). That result
    guides a regression over groups of similar patches. Pixels too bright to be speckle are kept as
    they are, and the local mean intensity is restored.

    Without gradients, an accelerator needs at most 2 GiB or 20 times the memory of the batch,
    whichever is more.

    Args:
        image: (..., C, H, W), in `domain`, at any scale. Each band is filtered on its own.
        looks: L, above 0, or one per item. None uses `estimate_looks`.
        correlation: Correlation of the speckle intensities of adjacent pixels, from 0 to 0.95,
            or one per item. None uses `estimate_speckle_correlation`, for each axis.
        vertical_correlation: That down a column, if it differs.
        patches: False leaves out the regression, which takes most of the time. An image under 32
            pixels on a side is too small for it.

    Examples:
        >>> speckled = torch.empty(1, 96, 96).exponential_()
        >>> clean = despeckle(speckled)
        >>> round(clean.mean().item(), 1), bool(clean.std() < speckled.std() / 5)
        (1.0, True)
    """
    batch, restore = fold(image)
    check_domain(domain)
    if looks is None or correlation is None:
        fitted = fit_speckle(batch, domain)
        looks = fitted.looks if looks is None else looks
        if correlation is None:
            correlation = fitted.correlation
            if vertical_correlation is None:
                vertical_correlation = fitted.vertical_correlation
    looks = per_item("looks", looks, batch, **_BOUNDS["looks"])
    correlation = both_axes(correlation, vertical_correlation, batch)
    if len(batch) == 0:
        return restore(batch.clone())
    patches = patches and min(batch.shape[-2:]) >= LEAST_SIDE
    despeckle_piece = partial(in_chunks, partial(_despeckle, domain=domain, patches=patches))
    with without_autocast(batch):
        return restore(by_bands(despeckle_piece, batch, looks, correlation))


def _despeckle(
    batch: Tensor, looks: Tensor, correlation: Tensor, domain: Domain, patches: bool
) -> Tensor:
    log, valid = to_log(batch, domain)
    level = masked_mean(log.detach(), valid)
    log = fill_nodata(log - level, valid)
    despeckle_tile = partial(_despeckle_log, looks=looks, correlation=correlation, patches=patches)
    log = by_tiles(despeckle_tile, log, valid, _REACH)
    return from_log(log + level, batch, valid, domain)


def _despeckle_log(
    log: Tensor, valid: Tensor | None, looks: Tensor, correlation: Tensor, patches: bool
) -> Tensor:
    """Estimate the log reflectivity, from a log intensity whose nodata is filled."""
    shape = intensity_correlations(correlation.view(-1, 2, 1), LAGS - 1)
    shape = torch.cat([shape.new_ones(len(shape), 2, 1), (1 - _WHITE_SHARE) * shape], 2)
    # The cube root of a Gamma variable is nearly normal (Wilson and Hilferty 1931).
    spread = looks.clamp_min(0.1).rsqrt() / 3
    limit = (1 - spread.square() + _TARGET_DEVIATIONS * spread) ** 3

    # The regression removes noise that the pilot lets through, but cannot bring back lost detail.
    leniency = 0.67 + 0.33 / looks.clamp_min(1) if patches else torch.ones_like(looks)
    pilot = _pilot(log, looks, shape, leniency)
    pilot = pilot + _local_mean(relative_intensity(log, pilot).minimum(limit), valid).log()

    # A point target is too bright for its background, which a ring gives where the pilot has
    # followed the target. It is taken out, to be put back at the end, and fades in above the
    # limit so that the result is continuous in the image.
    background = pilot.minimum(_ring_maximum(pilot))
    target = (4 * (relative_intensity(log, background) / limit - 1)).clamp(0, 1)
    ratio = relative_intensity(log, pilot) * (1 - target) + target
    if valid is not None:
        ratio = torch.where(valid, ratio, 1.0)

    pair = torch.stack([pilot + ratio - 1, pilot], 2)
    covariance = shape * (_WIENER_CAUTION / looks.view(-1, 1, 1)).sqrt()
    fit = (
        shrink_haar(pair, covariance, _wiener, 5) + shrink_cosines(pair, covariance, _wiener)
    ) / 2

    # Where little is shrunk, the tangent overshoots the bright pixel that it stands for.
    fit = fit.minimum(log.maximum(pilot + looks.rsqrt()))
    if patches:
        # The cube root again gives noise that is nearly normal, and additive about the fit.
        residual = (
            3
            * (relative_intensity((log - fit) / 3, fit.new_zeros(())) - 1 + spread.square())
            * (1 - target)
        )
        residual = residual if valid is None else torch.where(valid, residual, 0.0)
        regressed = regress_patches(fit + residual, fit, shape * looks.view(-1, 1, 1).rsqrt())
        # In strong speckle, patches match by chance, and that smears bright scatterers most.
        peaks = (2 * (fit - _box_mean(fit, 3))).clamp(0, 1)
        fit = regressed.lerp(fit, (0.6 + 0.4 * peaks) / looks.clamp_min(1).square())
    fit = _restore_local_mean(fit, torch.lerp(log, fit, target), valid)
    return torch.lerp(fit, log, target)


def _pilot(log: Tensor, looks: Tensor, shape: Tensor, leniency: Tensor) -> Tensor:
    """Make a first estimate of the log reflectivity, up to a slowly varying offset."""
    # The log of speckle has deep nulls that would pass any threshold. Adding a share of the
    # neighbours' geometric mean fills them, and lowers the noise by about the divisor below.
    noise = looks.rsqrt()
    lifted = torch.logaddexp(log, _box_mean(log, 1) + (0.7 * noise).log()).unsqueeze(2)
    noise = noise.view(-1, 1, 1)
    independent = 1 - shape.narrow(2, 1, 1)
    covariance = shape * noise / (1 + 0.4 * noise * independent) * leniency.view(-1, 1, 1)

    def haar_gain(power: Tensor) -> Tensor:
        return _smooth_step(_box_mean(power, 1), _HAAR_THRESHOLD**2, 2)

    def cosine_gain(power: Tensor) -> Tensor:
        return _smooth_step(power, _COSINE_THRESHOLD**2, 3)

    haar = shrink_haar(lifted, covariance, haar_gain, 4)
    return (haar + shrink_cosines(lifted, covariance, cosine_gain)) / 2


def _restore_local_mean(fit: Tensor, log: Tensor, valid: Tensor | None) -> Tensor:
    """Give back the intensity that averaging logs takes from textured ground."""
    surroundings = _local_mean(fit, valid)
    noisy, smooth = (relative_intensity(x, surroundings) for x in (log, fit))
    # Bright objects settle their own account, or the error at one would put a halo around it.
    odds = (smooth / _BRIGHT_OBJECT).clamp(1e-3, 1e6).square()
    shares = (1 / (1 + odds), odds / (1 + odds))
    ground, objects = (
        share * _local_mean(noisy * share, valid) / _local_mean(smooth * share, valid)
        for share in shares
    )
    return fit + (ground + objects).log()


def _ring_maximum(image: Tensor) -> Tensor:
    """Take the maximum over the border of the window around each pixel."""
    padded = pad(image, _RING, "symmetric")
    side = 2 * _RING + 1
    edges = []
    for along, across in ((-1, -2), (-2, -1)):
        shifts = (padded.narrow(along, start, image.shape[along]) for start in range(side))
        runs = reduce(torch.maximum, shifts)
        edges += [runs.narrow(across, start, image.shape[across]) for start in (0, side - 1)]
    return reduce(torch.maximum, edges)


def _smooth_step(x: Tensor, at: float, squarings: int) -> Tensor:
    """Return xⁿ / (atⁿ + xⁿ), n = 2^squarings: a hard threshold that rounding error cannot flip."""
    x = x.clamp(at / 100, at * 100)  # keeps the power clear of overflow and of slow subnormals
    for _ in range(squarings):
        x = x.square_()
    return x / (x + at ** (2**squarings))


def _wiener(signal_to_noise: Tensor) -> Tensor:
    return 1 - (1 + signal_to_noise).reciprocal_()


def _box_mean(image: Tensor, radius: int) -> Tensor:
    size = 2 * radius + 1
    return box_sum(pad(image, radius, "symmetric"), size) / size**2


def _local_mean(image: Tensor, valid: Tensor | None) -> Tensor:
    """Average the data under a tent 33 pixels wide. The result is 1 at nodata."""
    if valid is None:
        return _box_mean(_box_mean(image, 8), 8)
    total, share = (_local_mean(x, None) for x in (image * valid, valid.to(image.dtype)))
    return torch.where(valid, total, 1.0) / torch.where(valid, share, 1.0)
