"""Train on a whole table: hold out folds, stop early, and correct the intercept."""

import warnings
from itertools import islice

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.stats import entropy
from sklearn.exceptions import ConvergenceWarning

from sk_wbn._training._assembly import needs_validation
from sk_wbn._training._batches import WeightedRows
from sk_wbn._training._call import Model, Sample, epochs_run, guarded, prepare_net, with_sampler
from sk_wbn._training._ensemble_net import EnsembleNet, divergence_error
from sk_wbn._training._folds import Folds, bounded_sample, stratified_folds
from sk_wbn._training._intercept import corrected_intercept
from sk_wbn._training._settings import Settings
from sk_wbn._weighting import Floats

_MIN_VALIDATION_ROWS = 5_000
_INTERCEPT_VALUES = 2**18
_FINAL_STATISTICS_BATCHES = 40


def train(
    settings: Settings,
    sample: Sample,
    class_sizes: Floats,
    *,
    validation: Sample | None,
    seed: int,
    previous: Model | None,
) -> Model:
    """Train on a whole table, whose classes have these effective sizes."""
    n_rows, n_members = len(sample.y), settings.n_estimators
    stopper = settings.stopper(entropy(class_sizes))
    net, rng = prepare_net(
        settings, sample, len(class_sizes), n_rows, seed, previous, stopper=stopper
    )

    # The folds depend on the seed alone, so a warm start never trains on held-out rows.
    split_rng = np.random.default_rng(seed)
    training_folds = Folds.shared(n_rows, n_members)
    if validation is not None:
        folds = Folds.shared(len(validation.y), n_members)
    elif stopper or any(map(needs_validation, settings.callbacks or [])):
        training_folds, folds = stratified_folds(sample.y, n_members, split_rng)
        validation = sample
    n_draws = settings.rows_per_epoch(n_rows)
    rows = with_sampler(sample.weighted(class_sizes, training_folds), settings, n_draws, rng)

    if validation is None:
        with guarded(net, rows):
            net.partial_fit((rows, None))
            _average_final_statistics(net, rows)
        return Model(net, np.zeros(len(class_sizes)), None)

    used = folds.used_rows()
    held_out, folds = validation.subset(used), folds.subset(used)
    chosen = bounded_sample(held_out.y, max(_MIN_VALIDATION_ROWS, n_draws), split_rng)
    with guarded(net, rows):
        net.partial_fit((rows, held_out.subset(chosen).weighted(class_sizes, folds.subset(chosen))))
        if stopper is None:
            _average_final_statistics(net, rows)
        scored = held_out.weighted(class_sizes, folds)
        logits = torch.cat(list(net.forward_iter(scored)), dim=2)[0].numpy()
    if not np.isfinite(logits).all():
        raise divergence_error()
    if (
        stopper
        and not stopper.converged
        and len(net.history) - epochs_run(previous) == net.max_epochs
    ):
        warnings.warn(
            f"Training used all {settings.max_epochs} epochs while the validation loss was still "
            "improving. Raise max_epochs or learning_rate.",
            ConvergenceWarning,
            stacklevel=5,
        )

    intercept = np.zeros(len(class_sizes))
    if settings.correct_intercept:
        intercept = _fit_intercept(logits, held_out, class_sizes, split_rng)
    by_row = np.full((len(class_sizes), len(held_out.table)), np.nan, dtype=np.float32)
    by_row[:, held_out.index] = logits
    if validation is sample:
        by_row[:, sample.index[np.bincount(sample.y)[sample.y] == 1]] = np.nan
    return Model(net, intercept, by_row)


def _average_final_statistics(net: EnsembleNet, rows: WeightedRows) -> None:
    """Replace the moving statistics, which lag, by those of the final weights."""
    batches = islice(net.get_iterator(rows, training=True), _FINAL_STATISTICS_BATCHES)
    with torch.no_grad():
        net.module_.average_statistics((X["x"], X["weight"]) for X, _ in batches)


def _fit_intercept(
    logits: NDArray[np.float32], held_out: Sample, class_sizes: Floats, rng: np.random.Generator
) -> Floats:
    limit = max(_MIN_VALIDATION_ROWS, _INTERCEPT_VALUES // len(class_sizes))
    chosen = bounded_sample(held_out.y, limit, rng)
    part = held_out.subset(chosen)
    return corrected_intercept(
        logits[:, chosen].astype(np.float64), part.y, part.row_weights(class_sizes)
    )
