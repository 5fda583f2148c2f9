"""Set up the net for one call, whether on a whole table or on a chunk, and guard its run."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from sk_wbn._ensemble import EnsembleMLP, SignBounds
from sk_wbn._model import Model
from sk_wbn._threads import flush_denormals
from sk_wbn._training._batches import OVERSAMPLING_POWER, Rows, Sampler
from sk_wbn._training._callbacks import schedule_of, unnamed, working_copies
from sk_wbn._training._net import EnsembleNet, divergence_error, make_net
from sk_wbn._training._progress import go_on
from sk_wbn._training._report import Observer
from sk_wbn._training._resources import check_memory
from sk_wbn._training._settings import Settings
from sk_wbn._weighting import Floats

# Where rows have a time, the oldest count this much in training, against 1 for the latest.
_WEIGHT_OF_OLDEST = 0.5


def epochs_run(model: Model | None) -> int:
    """Count the epochs behind ``model``."""
    return model.net.n_epochs if model else 0


def prepare_net(
    settings: Settings,
    rows: Rows,
    shift: Floats,
    n_rows_seen: int,
    seed: int,
    previous: Model | None,
    *,
    validates: bool,
    **options: Any,
) -> EnsembleNet:
    """Make the net for one call, and give ``rows`` the sampler that draws its epochs."""
    architecture = settings.architecture(rows.encoder.width, len(shift), rows.encoder.shortcuts)
    batch_size = settings.rows_per_batch(len(rows))
    check_memory(architecture, batch_size)
    if previous and previous.net.module_.architecture != architecture:
        before = vars(previous.net.module_.architecture)
        changes = [
            f"{k} from {before[k]} to {v}" for k, v in vars(architecture).items() if v != before[k]
        ]
        raise ValueError(
            f"Training cannot continue, because the networks changed: {', '.join(changes)}. "
            "Restore the parameters, or start again with fit and warm_start=False."
        )
    rng = np.random.default_rng([seed, 1 + epochs_run(previous)])
    module = EnsembleMLP(architecture, settings.dropout, seed=int(rng.integers(2**63)))
    net = make_net(
        module,
        max_epochs=settings.max_epochs,
        batch_size=batch_size,
        callbacks=working_copies(settings.callbacks, validates=validates, continues=bool(previous)),
        device=settings.device,
        verbose=settings.verbose,
        **settings.optimizer_options(n_rows_seen),
        **options,
    )
    net.schedule_ = schedule_of(unnamed(net.callbacks))
    if previous:
        go_on(net, previous.net)
    if (schema := rows.sample.table.schema).signs:
        net.bounds_ = SignBounds(module, rows.encoder.origins(schema).signs(schema.signs))
        net.project()
    # The biases cancel a new shift, so that training starts undecided or from where it was.
    change = shift - previous.shift if previous else shift
    module.bias.detach().sub_(torch.tensor(change, device="cpu").to(module.bias)[:, None])
    power = OVERSAMPLING_POWER if settings.oversample else 0.0
    sample, age = rows.sample, rows.folds.age
    if age is not None:
        recency = _WEIGHT_OF_OLDEST ** (age / max(1, age.max()))
        sample = replace(sample, sample_weight=sample.sample_weight * recency)
    weight = sample.row_weights(rows.class_sizes)
    rows.sampler = Sampler(weight, power, settings.rows_per_epoch(rows.sample), rng)
    return net


@contextmanager
def guarded(model: Model, rows: Rows, observers: Sequence[Observer]) -> Iterator[None]:
    """Run a block that trains the model's net, and leave the net fit to predict or raise."""
    net, module = model.net, model.net.module_
    for observer in observers:
        observer.model = model
    callbacks, net.callbacks_ = net.callbacks_, [*net.callbacks_, *(("", o) for o in observers)]
    with flush_denormals(True), torch.autocast(module.weight.device.type, enabled=False):
        yield
        net.callbacks_ = callbacks
        net.project()  # A callback may have changed the weights since the last step.
        module.eval().zero_grad()
        X, _ = next(iter(rows.subset(np.arange(net.batch_size)).in_order(len(rows), net.device)))
        with torch.no_grad():
            tensors = [module(X["x"], X.get("by_member")), *module.state_dict().values()]
        if not all(tensor.sum().isfinite() for tensor in tensors):
            raise divergence_error()
