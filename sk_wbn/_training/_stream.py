"""Train on one chunk of a stream."""

from dataclasses import replace

import numpy as np
from skorch.history import History

from sk_wbn._encoding import CrossFit, Encoder
from sk_wbn._folds import Folds
from sk_wbn._model import Model
from sk_wbn._sample import Sample
from sk_wbn._training._batches import Rows
from sk_wbn._training._report import Report
from sk_wbn._training._settings import Settings
from sk_wbn._training._setup import guarded, prepare_net
from sk_wbn._weighting import Floats

_KEPT_EPOCHS = 1000
_MIN_STREAM_BATCH = 64
_FULL_STREAM_BATCH = 128
# Adam's usual rule is 0.5, but then each rare row that arrives alone throws the network off.
_DAMPING_POWER = 0.75


class _LatestEpochs(History):
    """The end of a history, with the length of all of it, which callbacks take for the epoch."""

    n_dropped = 0

    def __len__(self) -> int:
        return self.n_dropped + super().__len__()


def train_on_chunk(
    settings: Settings,
    sample: Sample,
    encoder: Encoder,
    class_weight: Floats,
    *,
    weight_per_row: Floats,
    n_rows_seen: int,
    seed: int,
    previous: Model | None,
) -> tuple[Model, CrossFit | None]:
    """Make one pass over a stream's chunk. Return the model, and the chunk's cross-fitted inputs.

    ``weight_per_row`` is each class's sample weight in the stream, over the stream's rows.
    Dividing by each batch's own weight would make a chunk of common rows count as much as one
    of rare rows, so the loss is scaled by the chunk's weight relative to the stream's. A chunk
    of less than a batch takes a shorter step, as its gradient is noisier.
    """
    settings = replace(settings, max_epochs=1, early_stopping=False)
    n_rows, zeros = len(sample), np.zeros(sample.n_classes)
    shift = settings.shift(sample, class_weight, previous.shift if previous else zeros)
    weight = class_weight / np.exp(shift)
    sizes = weight * sample.class_counts()
    scale = float(sizes.sum() / n_rows / (weight @ weight_per_row))

    encoder, cross_fit = encoder.learn(sample, None)
    rows = Rows(sample, encoder, Folds.shared(n_rows, settings.n_estimators), cross_fit, sizes)
    net = prepare_net(
        settings, rows, shift, n_rows_seen, seed, previous, validates=False, criterion__scale=scale
    )
    net.module_.min_batch_rows = settings.rows_per_batch(_MIN_STREAM_BATCH)
    fullness = min(1, n_rows / settings.rows_per_batch(_FULL_STREAM_BATCH))
    net.step_factor_ = fullness**_DAMPING_POWER
    model = Model(encoder, net, shift, previous.correction if previous else zeros)
    if previous:
        model.slope, model.shares = previous.slope, previous.shares
    n_dropped, net.history = net.n_epochs - len(net.history), _LatestEpochs(net.history)
    net.history.n_dropped = n_dropped
    with guarded(model, rows, [Report("", by_epoch=False)] if settings.verbose == 1 else []):
        net.partial_fit((rows, None))
    net.history = History(net.history.to_list()[-_KEPT_EPOCHS:])
    return model, cross_fit
