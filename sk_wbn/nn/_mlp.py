"""Several multilayer perceptrons held as one module, with the members on a leading axis."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from sk_wbn.nn._functional import Shares, batch_shares, weighted_batch_norm

EPS = 1e-8
STATISTICS_HORIZON = 8

ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "identity": lambda signal: signal,
    "logistic": torch.sigmoid_,
    "tanh": torch.tanh_,
    "relu": torch.relu_,
}


@dataclass(frozen=True)
class Architecture:
    """What fixes the tensors of an `EnsembleMLP` and the function that they stand for."""

    n_members: int
    n_inputs: int
    hidden_sizes: tuple[int, ...]
    n_classes: int
    activation: str
    normalization: str | None
    input_scale: bool

    @property
    def n_weights(self) -> int:
        """The number of connections in all members."""
        sizes = (self.n_inputs, *self.hidden_sizes, self.n_classes)
        return self.n_members * sum(map(math.prod, zip(sizes, sizes[1:], strict=False)))


def _xavier(n_members: int, rows: int, columns: int, generator: torch.Generator) -> nn.Parameter:
    bound = math.sqrt(6 / (rows + columns))
    empty = torch.empty(n_members, rows, columns, dtype=torch.float32, device="cpu")
    return nn.Parameter(empty.uniform_(-bound, bound, generator=generator))


class HiddenLayer(nn.Module):
    """Each member's linear map and normalization, up to the activation."""

    running_mean: Tensor
    running_var: Tensor

    def __init__(self, weight: nn.Parameter, normalize: bool, input_scale: bool) -> None:
        super().__init__()
        n_members, n_in, n_out = weight.shape
        self.weight = weight
        self.bias = nn.Parameter(weight.new_zeros(n_members, 1, n_out))
        self.gain = nn.Parameter(torch.ones_like(self.bias)) if normalize else None
        self.input_scale = (
            nn.Parameter(weight.new_ones(n_members, n_in, 1)) if input_scale else None
        )
        if normalize:
            self.register_buffer("running_mean", torch.zeros_like(self.bias))
            self.register_buffer("running_var", torch.ones_like(self.bias))

    def normalize_by_batch(self, x: Tensor, shares: Shares, rate: Tensor) -> Tensor:
        """Map (members, rows, in) to (members, rows, out), and track the batch's statistics."""
        assert self.gain is not None
        signal = self._sparse_product(x) if x.is_sparse else torch.bmm(x, self._scaled_weight())
        out, mean, variance = weighted_batch_norm(signal, self.gain, self.bias, shares, EPS)
        self.running_mean.lerp_(mean, rate)
        self.running_var.lerp_(variance, rate)
        return out

    def forward(self, x: Tensor) -> Tensor:
        """Do the same with the tracked statistics, folded into the linear map."""
        slope, shift = None, self.bias.to(x.dtype)
        if self.gain is not None:
            slope = self.gain * (self.running_var + EPS).rsqrt()
            shift = shift - self.running_mean * slope
        if x.is_sparse:
            signal = self._sparse_product(x)
            return shift + (signal if slope is None else signal * slope)
        weight = self._scaled_weight() if slope is None else self._scaled_weight() * slope
        return torch.baddbmm(shift, x, weight.to(x.dtype))

    def _scaled_weight(self) -> Tensor:
        return self.weight if self.input_scale is None else self.weight * self.input_scale

    def _sparse_product(self, x: Tensor) -> Tensor:
        """Multiply a sparse (rows, in) by each member's weights, reading only the rows needed."""
        n_members, n_in, n_out = self.weight.shape
        (rows, columns), values = x.indices(), x.values().to(self.weight.dtype)
        member = torch.arange(n_members, device=x.device)[:, None]
        starts = torch.searchsorted(rows, torch.arange(len(x), device=x.device))
        scale = 1.0 if self.input_scale is None else self.input_scale[:, columns, 0]
        product = nn.functional.embedding_bag(
            (columns + member * n_in).flatten(),
            self.weight.view(-1, n_out),
            (starts + member * len(values)).flatten(),
            per_sample_weights=(values.expand(n_members, -1) * scale).flatten(),
            mode="sum",
        )
        return product.view(n_members, len(x), n_out)


class EnsembleMLP(nn.Module):
    """Networks that share no parameter, and see the same rows with weights of their own.

    A member holds a row out by giving it zero weight.
    """

    n_tracked: Tensor

    def __init__(self, architecture: Architecture, dropout: float = 0.0, seed: int = 0) -> None:
        super().__init__()
        self.architecture = architecture
        self.dropout = dropout
        self.generator = torch.Generator().manual_seed(seed)
        # The statistics are the plain mean of this many batches, and then a moving average.
        self.horizon: float = STATISTICS_HORIZON
        # A batch with fewer rows is normalized by the tracked statistics.
        self.min_batch_rows = 2

        n_members = architecture.n_members
        sizes = (architecture.n_inputs, *architecture.hidden_sizes)
        self.hidden = nn.ModuleList(
            HiddenLayer(
                _xavier(n_members, n_in, n_out, self.generator),
                normalize=architecture.normalization is not None,
                input_scale=architecture.input_scale and depth == 0,
            )
            for depth, (n_in, n_out) in enumerate(zip(sizes, sizes[1:], strict=False))
        )
        self.weight = _xavier(n_members, architecture.n_classes, sizes[-1], self.generator)
        self.bias = nn.Parameter(self.weight.new_zeros(n_members, architecture.n_classes, 1))
        self.register_buffer("n_tracked", self.weight.new_zeros(n_members, 1, 1))

    def forward(self, x: Tensor, weight: Tensor | None = None) -> Tensor:
        """Map x (rows, inputs) to logits (members, classes, rows).

        Only a training step reads ``weight`` (members, rows) or changes any state.
        """
        training = self.training and weight is not None
        tracking = self._start_tracking(weight) if self.training and weight is not None else None
        activate = ACTIVATIONS[self.architecture.activation]
        signal = x if x.is_sparse else x.expand(self.architecture.n_members, -1, -1)
        for layer in self.hidden:
            assert isinstance(layer, HiddenLayer)
            signal = layer.normalize_by_batch(signal, *tracking) if tracking else layer(signal)
            signal = activate(signal)
            if training and self.dropout:
                signal = self._drop_units(signal)
        # Classes before rows: a softmax over a short last axis is several times slower.
        return torch.baddbmm(self.bias.to(x.dtype), self.weight.to(x.dtype), signal.mT)

    def _start_tracking(self, weight: Tensor) -> tuple[Shares, Tensor] | None:
        """Return the batch's shares, and how far each member's statistics move towards it."""
        normalization = self.architecture.normalization
        if normalization is None or weight.shape[1] < self.min_batch_rows:
            return None
        shares = batch_shares((weight if normalization == "weighted" else weight.sign())[:, None])
        has_variance = shares.unbias.sign()
        return shares, has_variance / self.n_tracked.add_(has_variance).clamp(1, self.horizon)

    def _drop_units(self, signal: Tensor) -> Tensor:
        """Apply dropout without touching torch's global generator."""
        noise = torch.rand(signal.shape, generator=self.generator, device="cpu")
        return signal * (noise >= self.dropout).to(signal).div_(1 - self.dropout)
