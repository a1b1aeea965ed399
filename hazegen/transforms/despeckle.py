"""Every despeckler, as one transform."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from hazegen import functional as F
from hazegen._core.checks import parse_choice, respelled, suggestion
from hazegen.errors import InputError
from hazegen.options import DespeckleOptions, declarations
from hazegen.transforms.base import ImageTransform
from hazegen.transforms.inputs.images import as_floats
from hazegen.transforms.inputs.value_checks import check_sar

METHODS: dict[str, Callable[..., Tensor]] = {
    "auto": F.despeckle,
    "wavelet": F.wavelet_despeckle,
    "wsvr": F.wsvr_despeckle,
    "lee": F.lee_filter,
    "kuan": F.kuan_filter,
    "frost": F.frost_filter,
    "gamma_map": F.gamma_map_filter,
    "enhanced_lee": F.enhanced_lee_filter,
    "refined_lee": F.refined_lee_filter,
    "lee_sigma": F.lee_sigma_filter,
    "median": F.median_filter,
    "gaussian": F.gaussian_filter,
    "boxcar": F.boxcar_filter,
    "multilook": F.multilook,
}
_CHOICES = {each.keyword: each.choices for each in declarations(DespeckleOptions).values()}


def method_options(method: str) -> list[str]:
    """List the parameters of the method's function, without the image."""
    return list(inspect.signature(METHODS[method]).parameters)[1:]


def _checked_options(method: str, options: dict[str, Any]) -> dict[str, Any]:
    known = method_options(method)
    for name in options:
        if name not in known:
            raise InputError(
                f"The {method} method has no option {name!r}; it takes {', '.join(known)}."
                f"{suggestion(name, known)}"
            )
    options = {name: respelled(value, _CHOICES.get(name, ())) for name, value in options.items()}
    if not any(isinstance(value, Tensor) for value in options.values()):
        # A bad value is refused here, not later in a DataLoader's worker.
        METHODS[method](torch.ones(1, 8, 8), **options)
    return options


class Despeckle(ImageTransform):
    """Remove speckle with one of the functions of `hazegen.functional`.

    Args:
        method: "auto" (`despeckle`, the best), "wavelet", "wsvr", "lee", "kuan", "frost",
            "gamma_map", "enhanced_lee", "refined_lee", "lee_sigma", "median", "gaussian",
            "boxcar", or "multilook", which makes the image smaller.
        **options: Those of the method's function, such as `looks`, `domain` and `window`.

    Examples:
        >>> speckled = torch.empty(1, 64, 64).exponential_()
        >>> restored = Despeckle(method="wavelet", rule="modified_bayes")(speckled)
        >>> bool(restored.std() < speckled.std() / 2)
        True
    """

    def __init__(self, *, method: str = "auto", **options: Any) -> None:
        super().__init__()
        self.method = method
        self.options = _checked_options(self.method, options)

    def _is_option(self, name: str) -> bool:
        """Tell whether a name is an option of the method.

        Options read and write as attributes, once the constructor has set them.
        """
        return "options" in vars(self) and name in method_options(self.method)

    def __getattr__(self, name: str) -> Any:
        if self._is_option(name):
            default = inspect.signature(METHODS[self.method]).parameters[name].default
            return self.options.get(name, default)
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if self._is_option(name):
            self.options[name] = _checked_options(self.method, {name: value})[name]
        elif name == "method":
            super().__setattr__(name, parse_choice("method", value, METHODS))
            if "options" in vars(self):  # Those of the last method alone no longer apply.
                kept = self.options.keys() & method_options(self.method)
                self.options = {name: self.options[name] for name in self.options if name in kept}
        else:
            super().__setattr__(name, value)

    def _options(self) -> dict[str, Any]:
        return {"method": self.method} | self.options

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        image = as_floats(inpt, full_scale=1)
        check_sar(image.batch, self.domain)
        return image.restore(METHODS[self.method](image.batch, **self.options))
