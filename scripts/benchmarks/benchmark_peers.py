"""The same work as hazegen's, done by other libraries. Each takes a (C, H, W) tensor."""

import runpy
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from hazegen import io

_reference_hde = runpy.run_path(str(Path(__file__).parents[2] / "tests/hde_reference.py"))


def numpy_haze(image: Tensor) -> np.ndarray:
    """The paper's steps as they are printed."""
    random, (height, width) = np.random.default_rng(), image.shape[1:]
    squared = np.add.outer(np.fft.fftfreq(height) ** 2, np.fft.fftfreq(width) ** 2)
    squared[0, 0] = np.inf
    field = np.fft.ifft2(np.fft.fft2(random.standard_normal((height, width))) / squared).real
    transmission = ((field - field.min()) / np.ptp(field)) ** random.uniform(0.3, 2.4)
    return image.numpy() * transmission + random.uniform(0.8, 1) * (1 - transmission)


def scipy_hde(image: Tensor) -> float:
    return _reference_hde["reference_hde"](image.permute(1, 2, 0).double().numpy())


def distributions_gamma(image: Tensor) -> Tensor:
    return image * torch.distributions.Gamma(4.0, 4.0).sample(image.shape)


def skimage_wavelet(image: Tensor) -> np.ndarray:
    from skimage.restoration import denoise_wavelet

    return np.exp(denoise_wavelet(np.log(image[0].numpy()), wavelet="db4", wavelet_levels=2))


def ptwt_round_trip(image: Tensor) -> Tensor:
    import ptwt

    return ptwt.waverec2(ptwt.wavedec2(image, "db4", level=2, mode="symmetric"), "db4")


def scipy_lee(image: Tensor) -> np.ndarray:
    values = image[0].numpy()
    mean = ndimage.uniform_filter(values, 7, mode="nearest")
    variance = (ndimage.uniform_filter(values**2, 7, mode="nearest") - mean**2) * (49 / 48)
    weight = np.maximum(0, 1 - mean**2 / (4 * np.maximum(variance, 1e-20)))
    return mean + weight * (values - mean)


def orfeo(image: Tensor, name: str) -> Tensor:
    setting = ["-filter.frost.deramp", "2"] if name == "frost" else [f"-filter.{name}.nblooks", "4"]
    with tempfile.TemporaryDirectory() as folder:
        io.write_image(f"{folder}/in.tif", image)
        files = ["-in", f"{folder}/in.tif", "-out", f"{folder}/out.tif"]
        options = ["-filter", name, f"-filter.{name}.rad", "3", *setting]
        subprocess.run(["otbcli_Despeckle", *files, *options], check=True, capture_output=True)
        return io.read_image(f"{folder}/out.tif", scale=1).pixels


def sklearn_svr(image: Tensor) -> np.ndarray:
    from sklearn.svm import SVR

    distance = np.subtract.outer(*[np.arange(image.shape[-1])] * 2) / 8
    along_one_axis = np.cos(1.75 * distance) * np.exp(-(distance**2) / 2)
    kernel = np.kron(along_one_axis, along_one_axis)
    model = SVR(kernel="precomputed", C=0.5, epsilon=0.3)
    return model.fit(kernel, image.log().flatten().numpy()).predict(kernel)


def bm3d_on_the_log(image: Tensor) -> np.ndarray:
    import bm3d

    profile = bm3d.BM3DProfile()
    profile.num_threads = 1
    return np.exp(bm3d.bm3d(np.log(image[0].numpy()), 0.533, profile))
