"""Pure tensor maths on images shaped (..., C, H, W). NaN means nodata."""

from ._filters._adaptive import (
    enhanced_lee_filter,
    frost_filter,
    gamma_map_filter,
    kuan_filter,
    lee_filter,
)
from ._filters._selective import lee_sigma_filter, refined_lee_filter
from ._filters._smoothing import boxcar_filter, gaussian_filter, median_filter, multilook
from ._filters._wsvr import wsvr_despeckle, wsvr_fit
from ._haze._clouds import CLOUD_CLASSES, clear_sky, cloud_mask
from ._haze._depth import apply_cloud
from ._haze._fields import depth_field, haze_field, lowpass_field
from ._haze._jpeg import jpeg_compress
from ._haze._scattering import (
    apply_haze,
    depth_transmission,
    estimate_airlight,
    field_transmission,
    spectral_transmission,
)
from ._speckle._despeckle import despeckle
from ._speckle._estimation import estimate_looks, estimate_speckle_correlation
from ._speckle._fields import (
    complex_speckle_field,
    log_noise_field,
    speckle_field,
    uniform_speckle_field,
)
from ._speckle._noise import (
    add_complex_speckle,
    add_log_noise,
    add_speckle,
    add_uniform_speckle,
    apply_speckle,
)
from ._wavelets._shrinkage import wavelet_despeckle
from ._wavelets._transform import WaveletCoefficients, WaveletDetails, dwt2, idwt2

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
    "uniform_speckle_field",
    "wavelet_despeckle",
    "wsvr_despeckle",
    "wsvr_fit",
]
