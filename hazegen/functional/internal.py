"""What other packages of hazegen use of this one, beyond its public names."""

from ._filters._scaling import scale_intensity
from ._filters._smoothing import gaussian_blur
from ._haze._clouds import shift
from ._haze._depth import cloud_field, optical_depth, two_stream
from ._haze._fields import DepthModel
from ._haze._scattering import check_wavelengths
from ._speckle._estimation import fit_speckle
from ._speckle._log import log_variance

__all__ = [
    "DepthModel",
    "check_wavelengths",
    "cloud_field",
    "fit_speckle",
    "gaussian_blur",
    "log_variance",
    "optical_depth",
    "scale_intensity",
    "shift",
    "two_stream",
]
