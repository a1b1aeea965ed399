"""Muon (Jordan et al. 2024), which needs fewer steps than Adam to train a small network."""

import torch
from torch import Tensor, nn

_MOMENTUM = 0.9
_MUON_RATE = 7  # As a multiple of Adam's.
# The coefficients of the quintic iteration in `_orthogonal`.
_NEWTON_SCHULZ = (3.4445, -4.775, 2.0315)


class Optimiser:
    """Muon for the hidden convolutions, and Adam for the first and last layer and the biases."""

    def __init__(self, network: nn.Module) -> None:
        self._momenta = {
            weight: torch.zeros_like(weight)
            for name, weight in network.named_parameters()
            if weight.ndim == 4 and not name.endswith(("stem.weight", "head.weight"))
        }
        rest = [each for each in network.parameters() if each not in self._momenta]
        self._adam = torch.optim.Adam(rest, betas=(_MOMENTUM, 0.99), foreach=True)

    @torch.no_grad()
    def step(self, rate: float) -> None:
        self._adam.param_groups[0]["lr"] = rate
        self._adam.step()
        for weight, momentum in self._momenta.items():
            assert weight.grad is not None
            momentum.lerp_(weight.grad, 1 - _MOMENTUM)
            direction = weight.grad.lerp(momentum, _MOMENTUM)  # Nesterov's look ahead.
            update = _orthogonal(direction.flatten(1)).view_as(weight)
            weight.sub_(update, alpha=_MUON_RATE * rate)


def _orthogonal(matrix: Tensor) -> Tensor:
    """Return the matrix with its singular values brought near 1."""
    a, b, c = _NEWTON_SCHULZ
    matrix = matrix / (matrix.norm() + 1e-12)
    for _ in range(4):
        gram = matrix @ matrix.T
        # a X + (b G + c G²) X
        polynomial = torch.addmm(gram, gram, gram, beta=b, alpha=c)
        matrix = torch.addmm(matrix, polynomial, matrix, beta=a)
    return matrix
