"""The trained networks, folded into plain linear layers, and how they turn a table into logits."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import DTypeLike
from torch import Tensor

from sk_wbn._decision import HeldOut
from sk_wbn._encoding import Encoder, scores_of_classes
from sk_wbn._network._ensemble import ACTIVATIONS, GAIN_SCALE, EnsembleMLP, class_evidence
from sk_wbn._table import Table
from sk_wbn._utils._arrays import BLOCK_VALUES, Floats, Index, Matrix
from sk_wbn._utils._resources import one_thread

_CACHE_SIZED = 2**18  # Budget: the signals of one pass, so that they stay in the CPU's cache.
# Tuned: BLAS rounds otherwise for a few stray rows. In whole tiles, a row's score is that of any
# batch.
_TILE = 32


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

    def multipliers(self, x: Tensor, reference: Tensor, directions: Tensor | None) -> Tensor:
        """Return m (directions, rows, inputs) with m @ (x - reference) = d @ (f(x) - f(reference)).

        ``reference`` is one row, and ``directions`` is (directions, rows or 1, classes), or None
        for each class by itself. This is back-propagation with each activation's secant in place
        of its tangent: the rescale rule of DeepLIFT (Shrikumar, Greenside and Kundaje, 2017).
        """
        with torch.autocast(x.device.type, enabled=False):
            secants = self._secants(x, reference)
            last = self.weights[-1].T
            tops = last[:, None] if directions is None else directions @ last
            found = torch.stack([self._back(top.expand(len(x), -1), secants) for top in tops])
        for start, gain in self.shortcuts.items():
            for scores in scores_of_classes(len(last)):
                inputs = torch.from_numpy(x.shape[1] + start + scores).to(x.device)
                if directions is None:
                    found[torch.arange(len(last)), :, inputs] += gain
                else:
                    found.index_add_(2, inputs, directions.expand(-1, len(x), -1), alpha=gain)
        return found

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
        for weight, secant in zip(self.weights[-2::-1], secants[::-1], strict=True):
            delta = (_arranged(delta, weight) * secant) @ weight.mT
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


def to_torch(matrix: Matrix, device: torch.device | str) -> Tensor:
    """Move encoded rows to ``device``, as a dense or a sparse tensor."""
    if isinstance(matrix, np.ndarray):
        return torch.from_numpy(matrix).to(device)
    entries = matrix.tocoo()
    positions = torch.from_numpy(np.stack([entries.row, entries.col], dtype=np.int64))
    values = torch.from_numpy(entries.data)
    tensor = torch.sparse_coo_tensor(positions, values, matrix.shape, check_invariants=False)
    return tensor.to(device).coalesce()


def rows_per_pass(module: EnsembleMLP, values_per_row: int, share_of_members: float = 1.0) -> int:
    """Choose how many rows to predict at once, so that the signals stay in the CPU's cache."""
    widest = math.ceil(module.architecture.widest * share_of_members)
    return _TILE * max(2, min(_CACHE_SIZED // widest, BLOCK_VALUES // values_per_row) // _TILE)


@dataclass(frozen=True)
class TrainedEnsemble:
    """The networks, the encoder of their inputs, and the calibration of their outputs.

    A row's logits are ``slope`` * the members' mean + ``shift`` + ``correction``.
    """

    encoder: Encoder
    net: Any
    """The skorch net, whose ``module_`` is an `EnsembleMLP`."""

    shift: Floats
    """The logarithm of the part of each class weight that training left out."""

    correction: Floats
    """What held-out rows showed the logits to lack beyond that."""

    held_out: HeldOut | None = None
    slope: float = 1.0
    """Only recalibration changes it."""

    _cache: dict[Any, Any] = field(default_factory=dict, init=False)
    """The folded networks. Two threads would write the same values."""

    @property
    def intercept(self) -> Floats:
        """What is added to the members' mean logits."""
        return self.shift + self.correction

    @property
    def widest(self) -> int:
        """The most units in one layer of all members."""
        return self.net.module_.architecture.widest

    def for_prediction(self) -> "TrainedEnsemble":
        """Leave out what only further training and tuning need."""
        return replace(self, encoder=self.encoder.for_prediction(), held_out=None)

    def folded(self, dtype: DTypeLike) -> Folded:
        """Return the networks, folded once unless someone has changed them through ``net_``."""
        module = self.net.module_
        device = module.weight.device
        single = dtype == np.float32 or device.type == "mps"  # Which has no float64.
        precision = torch.float32 if single else torch.float64
        state = device, module.checksums()
        if precision not in self._cache or self._cache[precision][0] != state:
            self._cache[precision] = state, Folded.of(module, precision, self.slope)
        return self._cache[precision][1]

    @one_thread()
    def mean_logits(self, table: Table) -> Floats:
        """Return the members' mean logits (classes, rows), times the slope."""
        # Rounding to single precision could break a constraint by a hair.
        folded = self.folded(np.float64 if table.schema.signs else np.float32)
        like = folded.biases[0]
        dtype = np.float32 if like.dtype == torch.float32 else np.float64
        width = self.encoder.values_per_row(table)
        size = rows_per_pass(self.net.module_, width)
        per_block = size * max(1, BLOCK_VALUES // (size * width))
        n_padded = table.n_rows + -table.n_rows % _TILE
        logits = np.empty((len(self.shift), n_padded))
        for first in range(0, table.n_rows, per_block):
            rows = slice(first, first + per_block)
            index: Index = rows
            if rows.stop > table.n_rows:  # The last row fills the last tile.
                index = np.arange(*rows.indices(n_padded)).clip(max=table.n_rows - 1)
            inputs = self.encoder.encode(table, index, dtype)
            for start in range(0, inputs.shape[0], size):
                found = folded(to_torch(inputs[start : start + size], like.device))
                logits[:, rows][:, start : start + size] = found.numpy(force=True).T
        logits = logits[:, : table.n_rows]
        if not np.isfinite(logits).all():
            raise ValueError(
                f"Row {np.isfinite(logits).all(axis=0).argmin()} of X overflows the network. "
                "Scale X, or fit with preprocess=True."
            )
        return logits
