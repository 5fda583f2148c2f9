import copy

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from torch import nn
from torch.testing import assert_close

from sk_wbn.nn import WeightedBatchNorm1d, WeightedBatchNorm2d, WeightedBatchNorm3d
from tests import reference

LAYERS = [
    (WeightedBatchNorm1d, nn.BatchNorm1d, (6, 3)),
    (WeightedBatchNorm1d, nn.BatchNorm1d, (4, 3, 5)),
    (WeightedBatchNorm2d, nn.BatchNorm2d, (4, 3, 2, 3)),
    (WeightedBatchNorm3d, nn.BatchNorm3d, (3, 3, 2, 2, 2)),
]
each_layer = pytest.mark.parametrize(("ours", "theirs", "shape"), LAYERS)
both_weights = pytest.mark.parametrize("by_position", [False, True])


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


def case(cls, shape, by_position=False, dtype=torch.float64, **options):
    layer = cls(shape[1], dtype=dtype, **options)
    for parameter in layer.parameters():
        nn.init.normal_(parameter)
    weight_shape = (shape[0], *shape[2:]) if by_position else shape[:1]
    return layer, torch.randn(shape, dtype=dtype) + 3, torch.rand(weight_shape, dtype=dtype) + 0.1


def expected(layer, x, weight):
    gain, bias = layer.weight.detach(), layer.bias.detach()
    return reference.weighted_batch_norm(x.detach(), weight, gain, bias, layer.eps)


@each_layer
@both_weights
def test_forward_is_the_papers(ours, theirs, shape, by_position):
    layer, x, weight = case(ours, shape, by_position)
    weight.view(-1)[0] = 0
    assert_allclose(layer(x, weight).detach(), expected(layer, x, weight), atol=1e-12)


@each_layer
@both_weights
def test_gradcheck(ours, theirs, shape, by_position):
    layer, x, weight = case(ours, shape, by_position)
    weight.view(-1)[0] = 0

    def forward(x, gain, bias):
        return torch.func.functional_call(layer, {"weight": gain, "bias": bias}, (x, weight))

    assert torch.autograd.gradcheck(forward, (x.requires_grad_(), layer.weight, layer.bias))


def test_backward_matches_autograd():
    layer, x, weight = case(WeightedBatchNorm1d, (9, 4))
    inputs, delta = (x.requires_grad_(), layer.weight, layer.bias), torch.randn_like(x)
    plain = reference.differentiable_norm(x, weight, layer.eps) * layer.weight + layer.bias
    closed_form = torch.autograd.grad(layer(x, weight), inputs, delta)
    assert_close(closed_form, torch.autograd.grad(plain, inputs, delta))


@pytest.mark.parametrize("weight", [None, torch.full((6,), 7.0), torch.ones(6, dtype=bool)])
def test_equal_weights_give_the_papers_bn(weight):
    x = torch.randn(6, 3)
    out = WeightedBatchNorm1d(3, eps=1e-8, affine=False)(x, weight)
    assert_close(out, (x - x.mean(0)) / (x.var(0, correction=1) + 1e-8).sqrt())


@pytest.mark.parametrize("factor", [1e-200, 1e-3, 1e30, 1e200])
def test_scaling_all_weights_changes_nothing(factor):
    layer, x, weight = case(WeightedBatchNorm1d, (6, 3), dtype=torch.float32)
    assert_close(layer(x, weight.double() * factor), layer(x, weight))


def test_mean_and_variance_are_unbiased():
    n_trials = 200_000  # Each channel is a trial.
    layer = WeightedBatchNorm1d(n_trials, momentum=None)
    layer(2 * torch.randn(4, n_trials) + 1, torch.tensor([10.0, 1, 1, 3]))
    assert layer.running_mean.mean() == pytest.approx(1, abs=0.015)
    assert layer.running_var.mean() == pytest.approx(4, abs=0.04)


@pytest.mark.parametrize("n_heavy", [1, 2])
def test_float32_survives_weight_ratios_of_a_billion(n_heavy):
    layer, x, weight = case(WeightedBatchNorm1d, (64, 5), dtype=torch.float32, eps=1e-8)
    weight[:n_heavy] = 1e9
    x = (x + 100).requires_grad_()
    out = layer(x, weight)
    assert_allclose(out.detach(), expected(layer, x, weight), rtol=1e-3, atol=1e-3)

    delta, precise = torch.randn_like(x), x.detach().double().requires_grad_()
    plain = reference.differentiable_norm(precise, weight.double(), 1e-8) * layer.weight
    wanted = torch.autograd.grad(plain, precise, delta.double())[0].float()
    assert_close(torch.autograd.grad(out, x, delta)[0], wanted, rtol=1e-2, atol=1e-2)


def test_a_constant_feature_gives_the_bias():
    layer, _, weight = case(WeightedBatchNorm1d, (50, 3), dtype=torch.float32, eps=1e-8)
    out = layer(torch.full((50, 3), 1234.567), weight)
    assert_close(out, layer.bias.expand(50, 3), atol=1e-5, rtol=0)


@pytest.mark.parametrize("padding", [np.nan, np.inf, 1e30])
def test_padding_changes_no_statistic_or_gradient(padding):
    layer, x, weight = case(WeightedBatchNorm1d, (4, 3, 5), True, torch.float32)
    weight[:, 3:] = 0
    short = copy.deepcopy(layer)
    wanted = short(x[..., :3], weight[:, :3])
    x[..., 3:] = padding
    out = layer(x.requires_grad_(), weight[:, None])[..., :3]
    (out.square().sum() + wanted.square().sum()).backward()
    assert_close(out, wanted)
    assert_close(layer.state_dict(), short.state_dict())
    assert_close(layer.weight.grad, short.weight.grad)
    assert not x.grad[..., 3:].any()


@each_layer
@pytest.mark.parametrize(
    "options", [{}, {"momentum": None}, {"momentum": 0.5, "affine": False, "eps": 0.1}]
)
def test_state_follows_torchs(ours, theirs, shape, options):
    layer, torchs = ours(3, **options), theirs(3, **options)
    for x in torch.randn(3, *shape):
        layer(x), torchs(x)
    assert_close(layer.state_dict(), torchs.state_dict())
    fresh = ours(3, **options).eval()
    fresh.load_state_dict(torchs.state_dict())
    assert torch.equal(fresh(x, torch.rand(len(x))), torchs.eval()(x))


def test_without_running_statistics_eval_uses_the_batch():
    layer, x, weight = case(WeightedBatchNorm1d, (6, 3), track_running_stats=False)
    assert_allclose(layer.eval()(x, weight).detach(), expected(layer, x, weight))


def test_autocast_keeps_statistics_in_float32():
    layer, x, weight = case(WeightedBatchNorm2d, (4, 3, 5, 5), dtype=torch.float32)
    x, precise = x.bfloat16().requires_grad_(), copy.deepcopy(layer)
    with torch.autocast("cpu", torch.bfloat16):
        out = layer(x, weight)
    out.sum().backward()
    assert out.dtype == x.grad.dtype == torch.bfloat16
    assert torch.equal(out, precise(x.float(), weight).bfloat16())
    assert_close(layer.state_dict(), precise.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("layout", [torch.contiguous_format, torch.channels_last])
def test_memory_format_is_kept(layout):
    layer, x, weight = case(WeightedBatchNorm2d, (4, 3, 5, 5))
    out = layer(x.contiguous(memory_format=layout), weight)
    assert out.is_contiguous(memory_format=layout)
    assert_allclose(out.detach(), expected(layer, x, weight))


def test_an_in_place_activation_may_follow():
    layer, x, weight = case(WeightedBatchNorm2d, (4, 3, 2, 2))
    wanted = torch.autograd.grad(layer(x.requires_grad_(), weight).relu().sum(), x)
    assert_close(torch.autograd.grad(layer(x, weight).relu_().sum(), x), wanted)


@pytest.mark.parametrize(
    ("weight", "message"),
    [
        (torch.ones(5), r"shape \(5,\).*needs \(4,\)"),
        (torch.ones(4, 3), r"shape \(4, 3\)"),
        (torch.tensor([1, 1, 1, -1.0]), "non-negative"),
        (torch.tensor([1, 1, 1, np.nan]), "finite"),
        (torch.tensor([1, 1, 1, np.inf]), "finite"),
        (torch.tensor([0, 0, 0, 1.0]), "at least two values.*has 1"),
        (torch.zeros(4), "at least two values.*has 0"),
    ],
)
def test_bad_weights_are_refused(weight, message):
    layer = WeightedBatchNorm1d(3)
    with pytest.raises(ValueError, match=message):
        layer(torch.randn(4, 3), weight)
    assert layer.num_batches_tracked == 0


@pytest.mark.parametrize(
    ("shape", "message"),
    [
        ((1, 3), "two values"),
        ((0, 3), "two values"),
        ((4, 2), "3 channels"),
        ((4, 3, 2, 2), "2D or 3D"),
    ],
)
def test_bad_input_is_refused(shape, message):
    with pytest.raises(ValueError, match=message):
        WeightedBatchNorm1d(3)(torch.randn(shape))
