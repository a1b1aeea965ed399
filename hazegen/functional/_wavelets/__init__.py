"""The discrete wavelet transform, and despeckling by wavelet shrinkage."""

from ._shrinkage import wavelet_despeckle
from ._transform import WaveletCoefficients, WaveletDetails, dwt2, idwt2

__all__ = ["WaveletCoefficients", "WaveletDetails", "dwt2", "idwt2", "wavelet_despeckle"]
