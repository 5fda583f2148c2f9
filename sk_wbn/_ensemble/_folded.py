"""The trained networks as plain linear layers, which is all that prediction needs."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sk_wbn._encoding import scores_of_classes
from sk_wbn._ensemble._layer import class_evidence
from sk_wbn._ensemble._module import ACTIVATIONS, GAIN_SCALE, EnsembleMLP


@dataclass(frozen=True)
class Folded:
    """The members, with input scales and normalization folded into the weights.

    The first layer is one matrix for all members, and so is the last, which also averages them.
    """

    weights: list[Tensor]
    """First (inputs, members * units), last (members * units, classes), and between them
    (members, units, units). With no hidden layer there is only (inputs, classes)."""

    biases: list[Tensor]
    activation: str
    shortcuts: dict[int, float]
    """The gain of each of `Architecture.shortcuts`."""

    @classmethod
    def of(cls, module: EnsembleMLP, dtype: torch.dtype, slope: float = 1.0) -> "Folded":
        """Fold the networks as they are now, with this ``slope`` on their logits."""
        with torch.no_grad():
            layers = [layer.folded(dtype) for layer in module.hidden]  # type: ignore[operator]
            weight = module.weight.to(dtype).mT
            bias = module.bias.to(dtype).mean(0)[:, 0]
            last = weight.flatten(0, 1) / len(weight) if layers else weight.mean(0)
        if layers:
            layers[0] = layers[0][0].transpose(0, 1).flatten(1), layers[0][1].flatten()
        weights, biases = zip(*layers, (slope * last, slope * bias), strict=True)
        shape = module.architecture
        shortcuts = {}
        if shape.shortcuts:
            gains = slope * GAIN_SCALE * module.shortcut_gain.detach().to(dtype).mean(0)[:, 0]
            shortcuts = dict(zip(shape.shortcuts, gains.tolist(), strict=True))
        return cls([w.contiguous() for w in weights], list(biases), shape.activation, shortcuts)

    def tensor(self, array: Any) -> Tensor:
        """Give a dense array the networks' device and precision."""
        writable = np.require(array, requirements="W")  # torch warns of joblib's memory maps.
        return torch.from_numpy(writable).to(self.biases[0])

    def __call__(self, x: Tensor) -> Tensor:
        """Map x (rows, inputs), dense or sparse, to the mean logits (rows, classes)."""
        return self.add_shortcuts(self.after_first(self.first(x)), x)

    def first(self, x: Tensor) -> Tensor:
        """Apply the first linear map alone, giving (rows, members * units)."""
        with torch.autocast(x.device.type, enabled=False):
            return self._linear(x, 0)

    def after_first(self, signal: Tensor) -> Tensor:
        """Go on from the result of `first` to logits (rows, classes), and overwrite it."""
        activate = ACTIVATIONS[self.activation].apply
        with torch.autocast(signal.device.type, enabled=False):
            for depth in range(1, len(self.weights)):
                signal = self._linear(activate(signal), depth)
        return signal

    def add_shortcuts(self, logits: Tensor, x: Tensor) -> Tensor:
        """Add, in place, what x (rows, inputs) gives the logits past the hidden layers."""
        for start, gain in self.shortcuts.items():
            logits += gain * class_evidence(x, [start], logits.shape[1])[0].T
        return logits

    def multipliers(self, x: Tensor, reference: Tensor, directions: Tensor) -> Tensor:
        """Return m (directions, rows, inputs) with m @ (x - reference) = d @ (f(x) - f(reference)).

        ``reference`` is one row, and ``directions`` is (directions, rows or 1, classes). This is
        back-propagation with each activation's secant in place of its tangent: the rescale rule
        of DeepLIFT (Shrikumar, Greenside and Kundaje, 2017).
        """
        with torch.autocast(x.device.type, enabled=False):
            secants = self._secants(x, reference)
            return torch.stack([self._back(d.expand(len(x), -1), secants) for d in directions])

    def _secants(self, x: Tensor, reference: Tensor) -> list[Tensor]:
        activation = ACTIVATIONS[self.activation]
        signal = torch.cat([x, reference])
        secants = []
        for depth in range(len(self.weights) - 1):
            before = self._linear(signal, depth)
            signal = activation.apply(before.clone())
            run, rise = (s[..., :-1, :] - s[..., -1:, :] for s in (before, signal))
            tangent = activation.derivative(signal[..., -1:, :].clone())
            secants.append(torch.where(run.abs() > 1e-6, rise / run, tangent))
        return secants

    def _back(self, delta: Tensor, secants: list[Tensor]) -> Tensor:
        by_class = delta
        delta = delta @ self.weights[-1].T
        for weight, secant in zip(self.weights[-2::-1], secants[::-1], strict=True):
            delta = (_arranged(delta, weight) * secant) @ weight.mT
        for start, gain in self.shortcuts.items():
            for scores in scores_of_classes(by_class.shape[1]):
                inputs = torch.from_numpy(delta.shape[1] + start + scores).to(delta.device)
                delta.index_add_(1, inputs, by_class, alpha=gain)
        return delta

    def _linear(self, x: Tensor, depth: int) -> Tensor:
        weight = self.weights[depth]
        bias = self.biases[depth]
        if depth and weight.dim() == 2:  # With so few outputs, this way round is quicker.
            return torch.addmm(bias[:, None], weight.T.contiguous(), _arranged(x, weight).T).T
        add = torch.addmm if weight.dim() == 2 else torch.baddbmm
        return add(bias, _arranged(x, weight), weight)


def _arranged(x: Tensor, weight: Tensor) -> Tensor:
    """Go between (rows, members * units) and (members, rows, units), as ``weight`` needs."""
    if x.dim() == weight.dim():
        return x
    if weight.dim() == 3:
        return x.unflatten(1, (len(weight), -1)).transpose(0, 1)
    return x.transpose(0, 1).flatten(1)
