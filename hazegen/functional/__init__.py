"""Pure tensor maths on images shaped (..., C, H, W). NaN means nodata."""

from hazegen.functional.filters.adaptive import (
    enhanced_lee_filter,
    frost_filter,
    gamma_map_filter,
    kuan_filter,
    lee_filter,
)
from hazegen.functional.filters.selective import lee_sigma_filter, refined_lee_filter
from hazegen.functional.filters.smoothing import (
    boxcar_filter,
    gaussian_filter,
    median_filter,
    multilook,
)
from hazegen.functional.filters.wsvr import wsvr_despeckle, wsvr_fit
from hazegen.functional.haze.cloud.layer import CLOUD_CLASSES, apply_cloud, clear_sky, cloud_mask
from hazegen.functional.haze.fields import depth_field, haze_field, lowpass_field
from hazegen.functional.haze.jpeg import jpeg_compress
from hazegen.functional.haze.scattering import (
    apply_haze,
    depth_transmission,
    estimate_airlight,
    field_transmission,
    spectral_transmission,
)
from hazegen.functional.speckle.despeckle import despeckle
from hazegen.functional.speckle.estimation import estimate_looks, estimate_speckle_correlation
from hazegen.functional.speckle.fields import (
    complex_speckle_field,
    log_noise_field,
    speckle_field,
    uniform_speckle_field,
)
from hazegen.functional.speckle.looks import split_looks
from hazegen.functional.speckle.noise import (
    add_complex_speckle,
    add_log_noise,
    add_speckle,
    add_uniform_speckle,
    apply_speckle,
)
from hazegen.functional.wavelets.shrinkage import wavelet_despeckle
from hazegen.functional.wavelets.transform import WaveletCoefficients, WaveletDetails, dwt2, idwt2

__all__ = [
    "CLOUD_CLASSES",
    "WaveletCoefficients",
    "WaveletDetails",
    "add_complex_speckle",
    "add_log_noise",
    "add_speckle",
    "add_uniform_speckle",
    "apply_cloud",
    "apply_haze",
    "apply_speckle",
    "boxcar_filter",
    "clear_sky",
    "cloud_mask",
    "complex_speckle_field",
    "depth_field",
    "depth_transmission",
    "despeckle",
    "dwt2",
    "enhanced_lee_filter",
    "estimate_airlight",
    "estimate_looks",
    "estimate_speckle_correlation",
    "field_transmission",
    "frost_filter",
    "gamma_map_filter",
    "gaussian_filter",
    "haze_field",
    "idwt2",
    "jpeg_compress",
    "kuan_filter",
    "lee_filter",
    "lee_sigma_filter",
    "log_noise_field",
    "lowpass_field",
    "median_filter",
    "multilook",
    "refined_lee_filter",
    "speckle_field",
    "spectral_transmission",
    "split_looks",
    "uniform_speckle_field",
    "wavelet_despeckle",
    "wsvr_despeckle",
    "wsvr_fit",
]
