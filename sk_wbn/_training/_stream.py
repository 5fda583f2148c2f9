"""Train on one chunk of a stream."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import torch

from sk_wbn._training._assembly import needs_validation
from sk_wbn._training._call import Model, Sample, guarded, prepare_net, with_sampler
from sk_wbn._training._folds import Folds
from sk_wbn._training._settings import Settings
from sk_wbn._weighting import Floats

_MIN_STREAM_BATCH = 64
_FULL_STREAM_BATCH = 128
# Adam's usual rule is 0.5, but then each rare row that arrives alone throws the network off.
_DAMPING_POWER = 0.75


def train_on_chunk(
    settings: Settings,
    sample: Sample,
    class_weight: Floats,
    *,
    mean_weight: float,
    n_rows_seen: int,
    seed: int,
    previous: Model | None,
) -> Model:
    """Make one pass over a chunk of a stream whose rows weigh ``mean_weight`` on average.

    Dividing by each batch's own weight would make a chunk of common rows count as much as one
    of rare rows, so the loss is scaled by the chunk's weight relative to the stream's. A chunk
    of less than a batch takes a shorter step, as its gradient is noisier.
    """
    callbacks = [item for item in settings.callbacks or [] if not needs_validation(item)]
    settings = replace(settings, max_epochs=1, early_stopping=False, callbacks=callbacks)
    n_rows, n_classes = len(sample.y), len(class_weight)
    sizes = class_weight * sample.class_counts(n_classes)
    scale = float(sizes.sum() / n_rows / mean_weight)
    net, rng = prepare_net(
        settings, sample, n_classes, n_rows_seen, seed, previous, criterion__scale=scale
    )
    net.module_.min_batch_rows = settings.rows_per_batch(_MIN_STREAM_BATCH)
    rows = sample.weighted(sizes, Folds.shared(n_rows, settings.n_estimators))
    fullness = min(1, n_rows / settings.rows_per_batch(_FULL_STREAM_BATCH))
    with guarded(net, rows), _damped(net.optimizer_, fullness**_DAMPING_POWER):
        net.partial_fit((with_sampler(rows, settings, n_rows, rng), None))
    return Model(net, previous.intercept if previous else np.zeros(n_classes), None)


@contextmanager
def _damped(optimizer: torch.optim.Optimizer, factor: float) -> Iterator[None]:
    """Shorten each step, leaving the learning rate that schedulers see as it is."""
    group = optimizer.param_groups[0]
    with (
        optimizer.register_step_pre_hook(lambda *_: group.update(lr=group["lr"] * factor)),
        optimizer.register_step_post_hook(lambda *_: group.update(lr=group["lr"] / factor)),
    ):
        yield
