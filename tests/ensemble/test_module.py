"""The written-out back-propagation, against autograd on one plain network at a time."""

import pytest
import torch
from numpy.testing import assert_allclose
from torch import nn
from torch.testing import assert_close

from sk_wbn._network import Architecture, EnsembleMLP
from sk_wbn._network._ensemble import GAIN_SCALE, MemberCrossEntropy
from tests import reference

FUNCTIONS = {
    "relu": torch.relu,
    "tanh": torch.tanh,
    "logistic": torch.sigmoid,
    "identity": torch.clone,
}


def case(activation="tanh", normalization="weighted", hidden=(5, 4), dropout=0.0, shortcuts=()):
    torch.manual_seed(0)
    architecture = Architecture(2, 6, hidden, 3, activation, normalization, True, shortcuts)
    module = EnsembleMLP(architecture, dropout)
    for parameter in module.parameters():
        nn.init.normal_(parameter)
    weight = torch.rand(2, 1, 12) * (torch.rand(2, 1, 12) < 0.8)
    return module, torch.randn(12, 6) * (torch.rand(12, 6) < 0.6), torch.arange(12) % 3, weight


def plain_loss(module, member, x, y, weight):
    architecture, direct = module.architecture, 0
    for i, start in enumerate(architecture.shortcuts):
        direct += GAIN_SCALE * module.shortcut_gain[member, i] * x[:, start:][:, :3]
    for layer in module.hidden:
        scale = 1 if layer.input_scale is None else layer.input_scale[member].T
        x = (x * scale) @ layer.weight[member]
        if architecture.normalization:
            counted = weight if architecture.normalization == "weighted" else (weight > 0).float()
            x = layer.gain[member] * reference.differentiable_norm(x, counted, 1e-8)
        x = FUNCTIONS[architecture.activation](x + layer.bias[member])
    logits = x @ module.weight[member].T + module.bias[member].T + direct
    return weight @ nn.functional.cross_entropy(logits, y, reduction="none") / weight.sum()


@pytest.mark.parametrize("form", ["dense", "sparse", "partly own", "shortcuts"])
@pytest.mark.parametrize("normalization", ["weighted", "batch", None])
@pytest.mark.parametrize(
    ("activation", "hidden"), [*((name, (5, 4)) for name in FUNCTIONS), ("relu", ())]
)
def test_gradients_match_autograd(activation, hidden, normalization, form):
    shortcuts = (-6, -5) if form == "shortcuts" else ()
    module, x, y, weight = case(activation, normalization, hidden, shortcuts=shortcuts)
    by_member = torch.randn(2, 12, 2) if form in ("partly own", "shortcuts") else None
    x = x if by_member is None else x[:, :4]
    whole = [x if by_member is None else torch.hstack([x, by_member[m]]) for m in range(2)]
    wanted = sum(plain_loss(module, m, whole[m], y, weight[m, 0]) for m in range(2))
    gradients = torch.autograd.grad(wanted, list(module.parameters()))
    with torch.no_grad():
        loss, _ = module.backpropagate(
            y, MemberCrossEntropy(), x.to_sparse() if form == "sparse" else x, weight, by_member
        )
    assert_close(loss, wanted.detach())
    assert_close([p.grad for p in module.parameters()], list(gradients), atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize(("dropout", "min_batch_rows"), [(0.4, 2), (0.0, 100)])
@torch.no_grad()
def test_gradients_match_finite_differences_with_dropout_or_frozen_statistics(
    dropout, min_batch_rows
):
    module, x, y, weight = case(dropout=dropout)
    module.double().min_batch_rows = min_batch_rows

    def loss():
        module.generator.manual_seed(0)
        return module.backpropagate(y, MemberCrossEntropy(3.0), x.double(), weight.double())[0]

    before = loss()
    slope = module.hidden[0].weight.grad[1, 2, 3].item()
    module.hidden[0].weight[1, 2, 3] += 1e-7
    assert (loss() - before).item() / 1e-7 == pytest.approx(slope, rel=1e-4)


@torch.no_grad()
def test_inference_uses_the_plain_mean_of_the_batch_statistics():
    module, _, _, weight = case(hidden=(5,))
    batches = torch.randn(20, 12, 6)
    module.average_statistics({"x": x, "weight": weight} for x in batches)
    layer = module.hidden[0]
    signals = batches @ (layer.weight * layer.input_scale)[0]
    statistics = [reference.weighted_statistics(signal, weight[0, 0]) for signal in signals]
    M, V = (sum(values).astype(float) / 20 for values in zip(*statistics, strict=True))
    hidden = (signals[0] - torch.tensor(M)) / torch.tensor(V + 1e-8).sqrt()
    hidden = torch.tanh(layer.gain[0] * hidden + layer.bias[0]).float()
    assert_allclose(module(batches[0])[0], module.weight[0] @ hidden.T + module.bias[0], atol=1e-5)


@torch.no_grad()
def test_a_member_with_under_two_rows_keeps_its_statistics():
    module, x, y, weight = case()
    weight[0, 0, 1:] = 0
    module.backpropagate(y, MemberCrossEntropy(), x, weight)
    assert module.n_tracked.flatten().tolist() == [0, 1]
    assert (module.hidden[0].running_var[0] == 1).all()
    assert all(p.grad.isfinite().all() for p in module.parameters())


@pytest.mark.parametrize("hidden", [(5, 4), ()])
@torch.no_grad()
def test_some_members_alone_give_what_they_give_among_all(hidden):
    module, x, *_ = case(hidden=hidden)
    by_member = torch.randn(2, 12, 2)
    wanted = module(torch.hstack([x[:, :4], by_member[1]]))[1:]
    assert_close(module(x[:, :4], by_member, slice(1, 2)), wanted)
