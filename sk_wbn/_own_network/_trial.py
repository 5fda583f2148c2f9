"""Try a module on its first batch, to see what its outputs mean and which rows reach a layer."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import torch
from skorch.utils import multi_indexing
from torch import Tensor, nn

from sk_wbn._own_network._head import are_probabilities
from sk_wbn.nn._batchnorm import batch_weights, weighted_layers


def gives_probabilities(outputs: Any, criterion: Any) -> bool:
    """Tell probabilities from logits, and refuse those that the criterion would misread."""
    if not isinstance(outputs, Tensor) or outputs.dim() != 2:
        return False
    if isinstance(criterion, nn.NLLLoss):
        if (outputs < 0).any():
            raise ValueError(
                "skorch's NLLLoss takes probabilities, and the module returns negative numbers. "
                "For logits, or after a log-softmax, keep the default criterion."
            )
        return True
    found = are_probabilities(outputs)
    if found and isinstance(criterion, nn.CrossEntropyLoss):
        raise ValueError(
            "The module ends in a softmax, and CrossEntropyLoss takes logits. Remove the softmax, "
            "or pass criterion=torch.nn.NLLLoss."
        )
    return found


def is_batch_first(module: nn.Module, infer: Callable[[Any], Any], x: Any, n_rows: int) -> bool:
    """Find the ``batch_first`` under which each layer weighs its inputs by the right rows.

    Under the right one, a change to every other row of ``x`` leaves the rest's inputs alone.
    """
    before = _inputs_of_layers(module, infer, x)
    names = [name for name, calls in before.items() if any(len(c) != n_rows for c in calls)]
    if not names:
        return True
    rows = torch.arange(n_rows)
    changed = rows % 2 == 1
    after = _inputs_of_layers(module, infer, multi_indexing(x, (rows - changed.long()).numpy()))
    for batch_first in (True, False):
        for name in names:
            layer = weighted_layers(module)[name]
            sums = torch.zeros(2, n_rows, dtype=torch.float64)
            for found, calls in zip(sums, (before[name], after[name]), strict=True):
                with batch_weights(module, rows, batch_first=batch_first):
                    assert layer._handed
                    for sizes in calls:
                        found.index_add_(0, layer._handed.weight_of(sizes), sizes)
            change = (sums[0] - sums[1]).abs()
            if change[~changed].mean() > change[changed].mean() / 2:
                break
        else:
            return batch_first
    raise ValueError(
        f"The layers {names} get their inputs in an order that cannot be traced to the rows of the "
        "batch, and so to their weights. Keep the rows in order, or use LayerNorm there."
    )


def _inputs_of_layers(
    module: nn.Module, infer: Callable[[Any], Any], x: Any
) -> dict[str, list[Tensor]]:
    """Return the size of each input, for each call that leaves its weights to `batch_weights`."""
    found: dict[str, list[Tensor]] = {}
    names = {layer: name for name, layer in weighted_layers(module).items()}

    def record(layer: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        if len(args) == 1 and not kwargs:
            sizes = args[0].nan_to_num().flatten(1).abs().mean(1).cpu().double()
            found.setdefault(names[layer], []).append(sizes)

    with ExitStack() as hooks:
        for layer in names:
            hooks.enter_context(layer.register_forward_pre_hook(record, with_kwargs=True))
        infer(x)
    return found
