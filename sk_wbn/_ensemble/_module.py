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

from sk_wbn._ensemble._layer import (
    HiddenLayer,
    Inputs,
    class_evidence,
    grad_buffer,
    project,
    project_backward,
)
from sk_wbn.nn._functional import BackwardCache, Shares, batch_shares, weighted_loss

STATISTICS_HORIZON = 8  # Tuned: the batches that the tracked statistics and weights average over.
GAIN_SCALE = 6.0  # Frozen: lets a shortcut's gain grow from 0 to about 1 in a few short steps.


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
