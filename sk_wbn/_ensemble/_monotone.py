"""Bounds on the parameters, within which the log-odds of two classes are monotone."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from sk_wbn._ensemble._module import EnsembleMLP

# Frozen: the units of a layer take these signs in turn. With ReLU, a rising unit is convex, and a
# falling one with a negative weight above it is concave. A unit of sign 0 sees no constrained
# input.
_FIRST_LAYER = (1, -1, 0, 0)
_DEEPER_LAYERS = (1, -1)  # Frozen.
_LOGITS = (-1, 1)  # Frozen.


class SignBounds:
    """Keeps each unit rising, falling or constant in the constrained inputs.

    Every activation rises, so a unit keeps its sign if each weight has the sign of the unit times
    that of its input, and no gain or input scale is negative.
    """

    def __init__(self, module: EnsembleMLP, signs: NDArray[np.float64]) -> None:
        """Take each input's sign: 1, -1, 0 for free, or NaN for one that must have no effect."""
        self._bounds: list[tuple[Tensor, Tensor, Tensor]] = []
        for depth, size in enumerate(module.architecture.hidden_sizes):
            units = np.resize(_DEEPER_LAYERS if depth else _FIRST_LAYER, size)
            layer = dict(module.hidden[depth].named_parameters())
            self._add(layer["weight"], _between(signs, units))
            self._add(layer.get("gain"), np.abs(units))
            self._add(layer.get("input_scale"), (signs != 0)[:, None])
            signs = units.astype(np.float64)
        self._add(module.weight, _between(signs, np.array(_LOGITS)).T)

    def project(self) -> None:
        """Move each parameter to the nearest value that is allowed."""
        for parameter, low, high in self._bounds:
            parameter.detach().clamp_(low, high)

    def _add(self, parameter: Tensor | None, signs: NDArray[np.generic]) -> None:
        if parameter is not None:
            sign = torch.from_numpy(signs.astype(np.float32, order="C")).to(parameter)
            low, high = (torch.where(sign * side >= 0, side * torch.inf, 0.0) for side in (-1, 1))
            self._bounds.append((parameter, low.to(parameter), high.to(parameter)))


def _between(inputs: NDArray[np.float64], units: NDArray[np.intp]) -> NDArray[np.float64]:
    """Return the signs of the weights (inputs, units)."""
    return np.where(inputs[:, None] == 0, 0, inputs[:, None] * np.where(units, units, np.nan))
