"""Several multilayer perceptrons held as one module, with the members on a leading axis.

Training follows the paper's back-propagation rules, written out. For networks this small,
recording and replaying an autograd graph would cost as much as the arithmetic.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from sk_wbn._encoding import scores_of_classes
from sk_wbn.nn._functional import (
    BackwardCache,
    Shares,
    batch_shares,
    normalize,
    normalize_backward,
    weighted_loss,
)

EPS = 1e-8  # Frozen: the paper's epsilon, under the root of the variance.

STATISTICS_HORIZON = 8  # Tuned: the batches that the tracked statistics and weights average over.
GAIN_SCALE = 6.0  # Frozen: lets a shortcut's gain grow from 0 to about 1 in a few short steps.


# Frozen: the units of a layer take these signs in turn. With ReLU, a rising unit is convex, and a
# falling one with a negative weight above it is concave. A unit of sign 0 sees no constrained
# input.
_FIRST_LAYER = (1, -1, 0, 0)
_DEEPER_LAYERS = (1, -1)  # Frozen.
_LOGITS = (-1, 1)  # Frozen.


class Inputs(NamedTuple):
    """What a layer of every member takes: first the shared inputs, then the member's own."""

    shared: Tensor | None
    """Of shape (rows, inputs), dense or sparse."""

    by_member: Tensor | None
    """Of shape (members or 1, rows, inputs)."""


def project(x: Inputs, weight: Tensor) -> Tensor:
    """Multiply by ``weight`` (members, inputs, outputs), giving (members, rows, outputs)."""
    shared, by_member = x
    if shared is None:
        assert by_member is not None
        return torch.bmm(by_member, weight.to(by_member.dtype))
    if shared.is_sparse:  # In float32, as converting so many weights would take longer.
        return torch.stack([shared.to(w.dtype) @ w for w in weight]).to(shared.dtype)
    n_shared = shared.shape[1]
    n_members = len(weight)
    weight = weight.to(shared.dtype)
    if by_member is None:
        return torch.bmm(shared.expand(n_members, -1, -1), weight)
    out = torch.bmm(shared.expand(n_members, -1, -1), weight[:, :n_shared])
    return out.baddbmm_(by_member.expand(n_members, -1, -1), weight[:, n_shared:])


def project_backward(x: Inputs, delta: Tensor, out: Tensor) -> Tensor:
    """Write the gradient of `project`'s weight into ``out`` (members, inputs, outputs).

    ``delta`` (members, rows, outputs) is the gradient of its result.
    """
    if x.shared is not None and x.shared.is_sparse:
        transposed = x.shared.t().coalesce()
        for member, gradient in zip(delta, out, strict=True):
            gradient.copy_(transposed @ member)
        return out
    parts = [part.mT.expand(len(delta), -1, -1) for part in x if part is not None]
    if len(parts) == 1:
        return torch.bmm(parts[0], delta, out=out)
    return torch.cat([torch.bmm(part, delta) for part in parts], dim=1, out=out)


def class_evidence(x: Tensor, starts: Sequence[int], n_classes: int) -> Tensor:
    """Return (starts, classes, rows): each class's sum of the scores in x that begin at a start."""
    inputs = np.add.outer(starts, scores_of_classes(n_classes))
    return x.T[torch.from_numpy(inputs)].sum(1)


def grad_buffer(parameter: Tensor | None) -> Tensor:
    """Return a parameter's gradient buffer, which every step reuses."""
    assert parameter is not None
    if parameter.grad is None:
        with torch.inference_mode(False):  # Or callbacks could not change it.
            parameter.grad = torch.empty_like(parameter)
    return parameter.grad


def _row_products(a: Tensor, b: Tensor) -> Tensor:
    """Map two (members, in, out) to sum(a * b) (members, in, 1). einsum pays only if huge."""
    return (torch.einsum("mio,mio->mi", a, b) if a.numel() > 2**22 else (a * b).sum(2))[..., None]


class HiddenLayer(nn.Module):
    """Each member's linear map and normalization, up to the activation.

    ``weight`` is (members, in, out) and ``input_scale`` (members, in, 1). ``bias``, ``gain`` and
    the tracked statistics are (members, 1, out).
    """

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

    def forward(self, x: Inputs, members: slice = slice(None)) -> Tensor:
        """Compute (members, rows, out) with the tracked statistics."""
        signal = project(x, self._scaled_weight(members))
        if self.gain is None:
            return signal.add_(self.bias[members])
        slope = self._tracked_slope()
        shift = torch.addcmul(self.bias, self.running_mean, slope, value=-1)
        return torch.addcmul(
            shift[members].to(signal.dtype), signal, slope[members].to(signal.dtype)
        )

    def folded(self, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """Return `forward` as one map: its weight (members, in, out) and bias (members, 1, out)."""
        weight = self._scaled_weight().to(dtype)
        bias = self.bias.to(dtype)
        if self.gain is None:
            return weight.clone(), bias.clone()
        slope = self._tracked_slope().to(dtype)
        return weight * slope, bias - self.running_mean * slope

    def forward_on_batch(
        self, x: Inputs, shares: Shares, rate: Tensor
    ) -> tuple[Tensor, BackwardCache]:
        """Do the same with the batch's statistics, and move the tracked ones towards them.

        They move by the share ``rate`` (members, 1, 1) of the way.
        """
        assert self.gain is not None
        signal = project(x, self._scaled_weight())
        out, mean, variance, cache = normalize(
            signal, self.gain, self.bias, shares, EPS, quick=True
        )
        self.running_mean.lerp_(mean, rate)
        self.running_var.lerp_(variance, rate)
        return out, cache

    def backward(self, x: Inputs, delta: Tensor, cache: BackwardCache | None) -> Tensor:
        """Write the parameters' gradients, and return that of the linear map's output.

        That and ``delta``, the gradient of the layer's output, are (members, rows, out).
        """
        if cache is not None:
            delta, grad_gain, grad_bias = normalize_backward(delta, cache)
            grad_buffer(self.gain).copy_(grad_gain)
            grad_buffer(self.bias).copy_(grad_bias)
        else:
            torch.sum(delta, 1, keepdim=True, out=grad_buffer(self.bias))
            if self.gain is not None:  # The tracked statistics stood in, and the gain rests.
                grad_buffer(self.gain).zero_()
                delta = delta * self._tracked_slope()
        grad_weight = project_backward(x, delta, grad_buffer(self.weight))
        if self.input_scale is not None:
            grad_buffer(self.input_scale).copy_(_row_products(grad_weight, self.weight))
            grad_weight.mul_(self.input_scale)
        return delta

    def _scaled_weight(self, members: slice = slice(None)) -> Tensor:
        weight = self.weight[members]
        return weight if self.input_scale is None else weight * self.input_scale[members]

    def _tracked_slope(self) -> Tensor:
        assert self.gain is not None
        return (self.running_var + EPS).rsqrt_().mul_(self.gain)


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
    shortcuts: tuple[int, ...] = ()
    """Where each set of scores starts that goes straight to the logits. These count back from the
    last input, so that one-hot inputs can come and go in front."""

    @property
    def widest(self) -> int:
        """The most units in one layer of all members."""
        return self.n_members * max((*self.hidden_sizes, self.n_classes))

    @property
    def n_weights(self) -> int:
        """The number of connections in all members."""
        sizes = (self.n_inputs, *self.hidden_sizes, self.n_classes)
        return self.n_members * sum(map(math.prod, pairwise(sizes)))


def _xavier(n_members: int, rows: int, columns: int, generator: torch.Generator) -> nn.Parameter:
    bound = math.sqrt(6 / (rows + columns))
    empty = torch.empty(n_members, rows, columns, dtype=torch.float32, device="cpu")
    return nn.Parameter(empty.uniform_(-bound, bound, generator=generator))


class MemberCrossEntropy(nn.Module):
    """The cross-entropy of logits (members, classes, rows) against labels (rows,)."""

    def __init__(self, scale: float = 1.0) -> None:
        super().__init__()
        self.scale = scale

    def forward(self, logits: Tensor, y: Tensor) -> Tensor:
        """Return the losses, of shape (members, 1, rows)."""
        return -logits.log_softmax(1).gather(1, y.expand(len(logits), 1, -1))

    def loss_and_gradient(self, logits: Tensor, y: Tensor, share: Tensor) -> tuple[Tensor, Tensor]:
        """Return the members' summed losses (), and the gradient (members, classes, rows).

        ``share`` (members, 1, rows) is each row's w / Z_r.
        """
        share = share if self.scale == 1 else share * self.scale
        labels = y.expand(share.shape)
        log_proba = logits.log_softmax(1)
        loss = weighted_loss(-log_proba.gather(1, labels), share)
        return loss, log_proba.exp_().mul_(share).scatter_add_(1, labels, -share)


class _LayerCache(NamedTuple):
    """One hidden layer's part in a training pass."""

    layer: HiddenLayer
    x: Inputs
    cache: BackwardCache | None
    activated: Tensor
    kept: Tensor | None


class EnsembleMLP(nn.Module):
    """Networks that share no parameter, and see the same rows with weights of their own.

    A member holds a row out by giving it zero weight. The last layer's ``weight`` is (members,
    classes, units), and its ``bias`` (members, classes, 1).
    """

    n_tracked: Tensor
    horizon: float = STATISTICS_HORIZON
    """About how many batches the tracked statistics average over."""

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
        if n_shortcuts := len(architecture.shortcuts):
            self.shortcut_gain = nn.Parameter(self.weight.new_zeros(n_members, n_shortcuts, 1))
        self.register_buffer("n_tracked", self.weight.new_zeros(n_members, 1, 1))

    def forward(
        self, x: Tensor, by_member: Tensor | None = None, members: slice = slice(None)
    ) -> Tensor:
        """Map x (rows, inputs) to the ``members``' logits (members, classes, rows).

        The last inputs may instead be given ``by_member``, (members, rows, inputs).
        No state changes.
        """
        activation = ACTIVATIONS[self.architecture.activation]
        if by_member is not None and len(by_member) > 1:
            by_member = by_member[members]
        signal = Inputs(x, by_member)
        for layer in self.hidden:
            signal = Inputs(None, activation.apply(layer(signal, members)))
        return self._add_shortcuts(self._logits(signal, members), x, members)[0]

    def backpropagate(
        self,
        y: Tensor,
        criterion: MemberCrossEntropy,
        x: Tensor,
        weight: Tensor,
        by_member: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """Overwrite each parameter's ``grad`` for a batch with ``weight`` (members, 1, rows).

        Returns the members' summed losses and their logits (members, classes, rows). Call it
        without autograd.
        """
        shares = batch_shares(weight)
        signal, caches = self._training_pass(Inputs(x, by_member), shares)
        logits, evidence = self._add_shortcuts(self._logits(signal), x)
        loss, delta = criterion.loss_and_gradient(logits, y, shares.share)

        if evidence is not None:
            grad_buffer(self.shortcut_gain).copy_((delta.flatten(1) @ evidence.T)[:, :, None])
        torch.sum(delta, 2, keepdim=True, out=grad_buffer(self.bias))
        if signal.shared is None and signal.by_member is not None:
            torch.bmm(delta, signal.by_member, out=grad_buffer(self.weight))
        else:  # There is no hidden layer.
            gradient = project_backward(signal, delta.mT, delta.new_empty(self.weight.mT.shape))
            grad_buffer(self.weight).copy_(gradient.mT)
        delta = delta.mT
        weight_above: Tensor = self.weight
        derivative = ACTIVATIONS[self.architecture.activation].derivative
        for cached in reversed(caches):
            delta = torch.bmm(delta, weight_above).mul_(derivative(cached.activated))
            if cached.kept is not None:
                delta.mul_(cached.kept)
            delta = cached.layer.backward(cached.x, delta, cached.cache)
            weight_above = cached.layer.weight.mT
        return loss, logits

    def use_only(self, inputs: Tensor) -> None:
        """Cut each member off from all but its ``inputs`` (members, inputs), for good.

        An input's weights and its scale multiply, so once both are zero neither has a gradient.
        """
        if self.architecture.input_scale and self.hidden:
            for name in ("hidden.0.weight", "hidden.0.input_scale"):
                parameter = self.get_parameter(name).detach()
                parameter.mul_(inputs[:, :, None].to(parameter))

    def checksums(self) -> list[float]:
        """Return numbers that all but surely change when the networks do."""
        tensors: list[Tensor] = [*self.parameters(recurse=False)]
        for layer in self.hidden:
            tensors += [*layer.parameters(recurse=False), *layer.buffers(recurse=False)]  # type: ignore[list-item]
        with torch.no_grad():
            return [tensor.sum().item() for tensor in tensors]

    def restart_statistics(self) -> None:
        """Track the paper's M and V (section 3.1): plain means over the batches from now on."""
        self.n_tracked.zero_()
        self.horizon = math.inf

    def average_statistics(self, batches: Iterable[dict[str, Tensor]]) -> None:
        """Take M and V from these batches, with the weights as they are."""
        self.restart_statistics()
        for batch in batches:
            x = Inputs(batch["x"], batch.get("by_member"))
            self._training_pass(x, batch_shares(batch["weight"]))

    def _training_pass(self, signal: Inputs, shares: Shares) -> tuple[Inputs, list[_LayerCache]]:
        """Run the hidden layers, and track their statistics."""
        normalization = self.architecture.normalization
        on_batch = normalization is not None and shares.share.shape[2] >= self.min_batch_rows
        if on_batch:
            if normalization == "batch":
                shares = batch_shares(shares.share.sign())
            has_variance = shares.unbias.sign()
            rate = has_variance / self.n_tracked.add_(has_variance).clamp(1, self.horizon)

        activation = ACTIVATIONS[self.architecture.activation]
        caches = []
        for layer in self.hidden:
            assert isinstance(layer, HiddenLayer)
            if on_batch:
                out, cache = layer.forward_on_batch(signal, shares, rate)
            else:
                out = layer(signal)
                cache = None
            activated = activation.apply(out)
            kept = self._dropout_mask(activated) if self.dropout else None
            caches.append(_LayerCache(layer, signal, cache, activated, kept))
            signal = Inputs(None, activated if kept is None else activated * kept)
        return signal, caches

    def _logits(self, signal: Inputs, members: slice = slice(None)) -> Tensor:
        """Return (members, classes, rows): a softmax over a short last axis is far slower."""
        weight = self.weight[members]
        bias = self.bias[members]
        shared, by_member = signal
        if shared is None and by_member is not None:
            return torch.baddbmm(bias.to(by_member.dtype), weight.to(by_member.dtype), by_member.mT)
        return bias + project(signal, weight.mT).mT

    def _add_shortcuts(
        self, logits: Tensor, x: Tensor, members: slice = slice(None)
    ) -> tuple[Tensor, Tensor | None]:
        """Also return what the gains multiply, as (shortcuts, classes * rows)."""
        shape = self.architecture
        if not shape.shortcuts:
            return logits, None
        starts = [shape.n_inputs + start for start in shape.shortcuts]
        evidence = GAIN_SCALE * class_evidence(x, starts, shape.n_classes).flatten(1)
        added = self.shortcut_gain[members, :, 0].to(x.dtype) @ evidence
        return logits + added.view(logits.shape), evidence

    def _dropout_mask(self, signal: Tensor) -> Tensor:
        """Draw from the module's own generator, never from torch's global one."""
        noise = torch.rand(
            signal.shape, generator=self.generator, dtype=torch.float32, device="cpu"
        )
        return (noise >= self.dropout).to(signal).div_(1 - self.dropout)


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
