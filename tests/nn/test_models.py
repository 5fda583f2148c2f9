"""The layers inside whole models: conversion, handing out weights, compiling and exporting."""

import copy
import pickle

import pytest
import torch
from torch import nn
from torch.testing import assert_close

from sk_wbn.nn import WeightedBatchNorm1d, WeightedBatchNorm2d, batch_weights, convert_batchnorm

X = torch.randn(6, 1, 4, 4, generator=torch.Generator().manual_seed(0))
WEIGHT = torch.tensor([1.0, 1, 0, 1, 5, 20])


@pytest.fixture
def model():
    torch.manual_seed(0)
    head = nn.Sequential(nn.Flatten(), nn.Linear(8, 3), nn.BatchNorm1d(3, momentum=None))
    model = nn.Sequential(nn.Conv2d(1, 2, 3), nn.BatchNorm2d(2), nn.ReLU(), head)
    model(X)
    return model


def test_conversion_keeps_everything(model):
    model.double().eval()[1].requires_grad_(False)
    model[3][2].train()
    original, parameters = copy.deepcopy(model), list(model.parameters())
    converted = convert_batchnorm(model)
    assert (type(converted[1]), type(converted[3][2])) == (WeightedBatchNorm2d, WeightedBatchNorm1d)
    assert [m.training for m in converted.modules()] == [m.training for m in original.modules()]
    assert all(a is b for a, b in zip(converted.parameters(), parameters, strict=True))
    assert not converted[1].weight.requires_grad
    assert torch.equal(converted.eval()(X.double()), original.eval()(X.double()))


def test_a_bare_layer_converts_and_pickles_by_its_public_name():
    stored = pickle.dumps(convert_batchnorm(nn.BatchNorm1d(3)))
    assert type(pickle.loads(stored)) is WeightedBatchNorm1d
    assert b"sk_wbn.nn._" not in stored


def test_layers_that_cannot_be_converted_are_named():
    with pytest.warns(UserWarning, match=r"'0' \(SyncBatchNorm\), '1' \(LazyBatchNorm1d\)"):
        convert_batchnorm(nn.Sequential(nn.SyncBatchNorm(3), nn.LazyBatchNorm1d()))


def test_batch_weights_reaches_every_layer(model):
    conv, first, relu, (flatten, linear, second) = convert_batchnorm(model)
    with batch_weights(model, WEIGHT):
        out = model(X)
    assert_close(out, second(linear(flatten(relu(first(conv(X), WEIGHT)))), WEIGHT))


def test_batch_weights_nests_and_cleans_up(model):
    unweighted = convert_batchnorm(model)(X)
    with batch_weights(model, WEIGHT):
        weighted = model(X)
        with pytest.raises(ValueError, match="shape"), batch_weights(model, WEIGHT[:2]):
            model(X)
        assert_close(model(X), weighted)
    assert_close(model(X), unweighted)
    assert not torch.allclose(weighted, unweighted)


def test_compiled_training_matches_eager_and_still_checks_weights(model):
    eager = copy.deepcopy(convert_batchnorm(model))
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
    for weight in (WEIGHT, WEIGHT.flip(0), None):
        for module in (eager, compiled):
            with batch_weights(module, weight):
                module(X).sin().sum().backward()
    assert_close(model.state_dict(), eager.state_dict())
    assert_close(
        [p.grad for p in model.parameters()],
        [p.grad for p in eager.parameters()],
        atol=1e-4,
        rtol=1e-4,
    )
    with pytest.raises(ValueError, match="non-negative"), batch_weights(compiled, -WEIGHT):
        compiled(X)


def test_an_eval_model_exports(model):
    convert_batchnorm(model).eval()
    assert_close(torch.export.export(model, (X,)).module()(X), model(X))


def test_batch_weights_warns_of_an_unconverted_model(model):
    with pytest.warns(UserWarning, match="convert_batchnorm"), batch_weights(model, WEIGHT):
        model(X)


def test_torch_fx_traces_a_model_in_eval_mode(model):
    convert_batchnorm(model).eval()
    assert_close(torch.fx.symbolic_trace(model)(X), model(X))


@pytest.mark.parametrize(
    ("layer", "x"),
    [
        (nn.BatchNorm1d(4), torch.rand(4, 6).T),
        (nn.BatchNorm1d(4), torch.rand(6, 5, 4).mT),
        (nn.BatchNorm2d(4), torch.rand(6, 4, 3, 5).mT),
        (nn.BatchNorm2d(4), torch.rand(6, 3, 5, 4).permute(0, 3, 1, 2)),
    ],
)
def test_the_output_is_laid_out_as_torchs(layer, x):
    assert layer(x).stride() == convert_batchnorm(copy.deepcopy(layer))(x).stride()


def test_slices_and_steps_get_the_weights_of_their_rows():
    layer, x = WeightedBatchNorm1d(4), X[:, 0]
    with batch_weights(layer, WEIGHT):
        slices = [layer(part) for part in x.split(3)]
    assert_close(slices, [*map(layer, x.split(3), WEIGHT.split(3))])

    wanted = layer(x.mT, WEIGHT).mT
    for batch_first, axis in [(True, 0), (False, 1)]:
        with batch_weights(layer, WEIGHT, batch_first=batch_first):
            found = layer(x.movedim(0, axis).flatten(0, 1))
        assert_close(found, wanted.movedim(0, axis).flatten(0, 1))


@pytest.mark.parametrize("x", [X[:, 0].flatten(0, 1), X[:3, 0], X[[1, 3, 5], 0]])
def test_inputs_of_unknown_rows_are_refused_by_the_layers_name(x):
    model = nn.ModuleDict({"inner": WeightedBatchNorm1d(4)})
    with pytest.raises(ValueError, match="'inner'"), batch_weights(model, WEIGHT):
        model["inner"](x)
