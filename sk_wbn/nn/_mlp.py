"""Several multilayer perceptrons held as one module, with the members on a leading axis.

Training follows the paper's back-propagation rules, written out. For networks this small,
recording and replaying an autograd graph would cost as much as the arithmetic.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor, nn

from sk_wbn.nn._functional import Shares, Trace, batch_shares, normalize, normalize_backward
from sk_wbn.nn._loss import MemberCrossEntropy

EPS = 1e-8
STATISTICS_HORIZON = 8


class Activation(NamedTuple):
    """A function, and its derivative in terms of its output. Both overwrite their argument."""

    apply: Callable[[Tensor], Tensor]
    derivative: Callable[[Tensor], Tensor]


ACTIVATIONS = {
    "identity": Activation(lambda u: u, lambda z: z.fill_(1)),
    "logistic": Activation(torch.sigmoid_, lambda z: z.mul_(1 - z)),
    "tanh": Activation(torch.tanh_, lambda z: z.mul_(z).neg_().add_(1)),
    "relu": Activation(torch.relu_, Tensor.sign_),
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
        return self.n_members * sum(map(math.prod, pairwise(sizes)))


def _xavier(n_members: int, rows: int, columns: int, generator: torch.Generator) -> nn.Parameter:
    bound = math.sqrt(6 / (rows + columns))
    empty = torch.empty(n_members, rows, columns, dtype=torch.float32, device="cpu")
    return nn.Parameter(empty.uniform_(-bound, bound, generator=generator))


def _grad(parameter: Tensor | None) -> Tensor:
    """Return a parameter's gradient buffer, which every step reuses."""
    assert parameter is not None
    if parameter.grad is None:
        with torch.inference_mode(False):  # Or callbacks could not change it.
            parameter.grad = torch.empty_like(parameter)
    return parameter.grad


def _row_products(a: Tensor, b: Tensor) -> Tensor:
    """Sum a * b over the last axis. einsum is the slower way, until the product is huge."""
    return (torch.einsum("mio,mio->mi", a, b) if a.numel() > 2**22 else (a * b).sum(2))[..., None]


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

    def forward(self, x: Tensor) -> Tensor:
        """Map (members, rows, in) to (members, rows, out), with the tracked statistics."""
        weight, shift = self.weight, self.bias.to(x.dtype)
        slope = torch.ones_like(self.bias) if self.gain is None else self._tracked_slope()
        if self.gain is not None:
            shift = shift - self.running_mean * slope
        if x.is_sparse:
            return shift + torch.bmm(self._scaled(x.float()), weight) * slope
        weight = weight if self.input_scale is None else weight * self.input_scale
        return torch.baddbmm(shift, x, (weight * slope).to(x.dtype))

    def forward_on_batch(self, x: Tensor, shares: Shares, rate: Tensor) -> tuple[Tensor, Trace]:
        """Do the same with the batch's statistics, and move the tracked ones towards them."""
        assert self.gain is not None
        signal = torch.bmm(self._scaled(x), self.weight)
        out, mean, variance, trace = normalize(signal, self.gain, self.bias, shares, EPS)
        self.running_mean.lerp_(mean, rate)
        self.running_var.lerp_(variance, rate)
        return out, trace

    def backward(self, x: Tensor, delta: Tensor, trace: Trace | None) -> Tensor:
        """Write the parameters' gradients, and return that of the linear map's output."""
        if trace is not None:
            delta, grad_gain, grad_bias = normalize_backward(delta, trace)
            _grad(self.gain).copy_(grad_gain)
            _grad(self.bias).copy_(grad_bias)
        else:
            torch.sum(delta, 1, keepdim=True, out=_grad(self.bias))
            if self.gain is not None:  # The tracked statistics stood in, and the gain rests.
                _grad(self.gain).zero_()
                delta = delta * self._tracked_slope()
        grad_weight = torch.bmm(x.transpose(1, 2), delta, out=_grad(self.weight))
        if self.input_scale is not None:
            _grad(self.input_scale).copy_(_row_products(grad_weight, self.weight))
            grad_weight.mul_(self.input_scale)
        return delta

    def _scaled(self, x: Tensor) -> Tensor:
        return x if self.input_scale is None else x * self.input_scale.mT

    def _tracked_slope(self) -> Tensor:
        return (self.running_var + EPS).rsqrt_().mul_(self.gain)


class _Visit(NamedTuple):
    """One hidden layer's part in a training pass."""

    layer: HiddenLayer
    x: Tensor
    trace: Trace | None
    activated: Tensor
    kept: Tensor | None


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
            for depth, (n_in, n_out) in enumerate(pairwise(sizes))
        )
        self.weight = _xavier(n_members, architecture.n_classes, sizes[-1], self.generator)
        self.bias = nn.Parameter(self.weight.new_zeros(n_members, architecture.n_classes, 1))
        self.register_buffer("n_tracked", self.weight.new_zeros(n_members, 1, 1))

    def forward(self, x: Tensor) -> Tensor:
        """Map x (rows, inputs) to logits (members, classes, rows), changing no state."""
        activation = ACTIVATIONS[self.architecture.activation]
        signal = self._for_each_member(x)
        for layer in self.hidden:
            signal = activation.apply(layer(signal))
        return self._logits(signal)

    def backpropagate(
        self, x: Tensor, y: Tensor, weight: Tensor, criterion: MemberCrossEntropy
    ) -> tuple[Tensor, Tensor]:
        """Overwrite each parameter's ``grad`` for a batch with ``weight`` (members, 1, rows).

        Returns the members' summed losses and their logits. Call it without autograd.
        """
        shares = batch_shares(weight)
        signal, visits = self._training_pass(x, shares)
        logits = self._logits(signal)
        loss, delta = criterion.loss_and_gradient(logits, y, shares.share)

        torch.sum(delta, 2, keepdim=True, out=_grad(self.bias))
        if signal.is_sparse:  # There is no hidden layer, and sparse operands must come first.
            _grad(self.weight).copy_(torch.bmm(signal.transpose(1, 2), delta.mT).mT)
        else:
            torch.bmm(delta, signal, out=_grad(self.weight))
        delta, weight_above = delta.mT, self.weight
        derivative = ACTIVATIONS[self.architecture.activation].derivative
        for visit in reversed(visits):
            delta = torch.bmm(delta, weight_above).mul_(derivative(visit.activated))
            if visit.kept is not None:
                delta.mul_(visit.kept)
            delta = visit.layer.backward(visit.x, delta, visit.trace)
            weight_above = visit.layer.weight.mT
        return loss, logits

    def average_statistics(self, batches: Iterable[tuple[Tensor, Tensor]]) -> None:
        """Set the paper's M and V: the plain means of the statistics of (x, weight) batches."""
        self.n_tracked.zero_()
        for x, weight in batches:
            self._training_pass(x, batch_shares(weight), horizon=math.inf)

    def _training_pass(
        self, x: Tensor, shares: Shares, horizon: float = STATISTICS_HORIZON
    ) -> tuple[Tensor, list[_Visit]]:
        """Run the hidden layers. The statistics average over about ``horizon`` batches."""
        normalization = self.architecture.normalization
        on_batch = normalization is not None and x.shape[0] >= self.min_batch_rows
        if on_batch:
            if normalization == "batch":
                shares = batch_shares(shares.share.sign())
            has_variance = shares.unbias.sign()
            rate = has_variance / self.n_tracked.add_(has_variance).clamp(1, horizon)

        activation = ACTIVATIONS[self.architecture.activation]
        signal, visits = self._for_each_member(x), []
        for layer in self.hidden:
            assert isinstance(layer, HiddenLayer)
            out, trace = (
                layer.forward_on_batch(signal, shares, rate) if on_batch else (layer(signal), None)
            )
            activated = activation.apply(out)
            kept = self._dropout_mask(activated) if self.dropout else None
            visits.append(_Visit(layer, signal, trace, activated, kept))
            signal = activated if kept is None else activated * kept
        return signal, visits

    def _for_each_member(self, x: Tensor) -> Tensor:
        n_members = self.architecture.n_members
        return torch.stack([x] * n_members) if x.is_sparse else x.expand(n_members, -1, -1)

    def _logits(self, signal: Tensor) -> Tensor:
        if signal.is_sparse:
            return self.bias + torch.bmm(signal.float(), self.weight.mT).mT
        # Classes before rows: a softmax over a short last axis is several times slower.
        return torch.baddbmm(self.bias.to(signal.dtype), self.weight.to(signal.dtype), signal.mT)

    def _dropout_mask(self, signal: Tensor) -> Tensor:
        """Draw from the module's own generator, never from torch's global one."""
        noise = torch.rand(
            signal.shape, generator=self.generator, dtype=torch.float32, device="cpu"
        )
        return (noise >= self.dropout).to(signal).div_(1 - self.dropout)
