"""Give the fitted classifier the intercept and the importances that suit an amount."""

from dataclasses import replace

import numpy as np
import torch
from scipy.special import softmax

from sk_wbn._calibration import fit_correction
from sk_wbn._columns import BLOCK_VALUES
from sk_wbn._estimators._mlp import WBNMLPClassifier
from sk_wbn._explaining import after_swaps
from sk_wbn._folds import bounded_sample
from sk_wbn._model import Model
from sk_wbn._regression._amounts import Amounts
from sk_wbn._sample import Sample
from sk_wbn._training._whole_table import Task
from sk_wbn._weighting import Floats

_FEWEST_ROWS, _MOST_ROWS, _CALIBRATION_ROWS = 64, 2000, 30_000
_MOST_SWAPPED = 32


def adapt(classifier: WBNMLPClassifier, task: Task, amounts: Amounts) -> None:
    """Calibrate at the observed class shares, so that the total is right, and rank the columns."""
    model, background, sample = classifier._model, classifier._background, task.sample
    width, rng = max(model.encoder.width, sample.table.schema.n_columns), np.random.default_rng(0)
    n_rows = np.clip(2 * BLOCK_VALUES // width, _FEWEST_ROWS, _MOST_ROWS)
    rows = rng.permutation(bounded_sample(sample.y, n_rows, rng))
    part, x = sample.subset(rows), model.encoder.encode_training_rows(sample, rows, task.cross_fit)
    part.sample_weight = part.row_weights(classifier.class_count_)
    if model.held_out is not None and classifier.correct_intercept:
        options = classifier._offset(), classifier.class_count_, task.seed, _CALIBRATION_ROWS
        found = fit_correction(model.held_out.logits, task.validation or sample, *options)
        if task.validation is None:
            found += _lost_by_averaging(model, x, part.sample_weight, classifier._offset() + found)
        model.correction = model.correction + found
    if background and not model.encoder.summed_inputs:  # Those cannot be swapped by column.
        sway = _sway(model, part, x, background.sway, classifier._offset(), amounts)
        classifier._background = replace(background, sway=sway)


def _sway(
    model: Model, part: Sample, x: Floats, of_classes: Floats, offset: Floats, amounts: Amounts
) -> Floats:
    """Share the sway of the first columns out anew, by how much a swap changes the mean."""
    sway, weight, folded = of_classes.copy(), part.sample_weight, model.folded(np.float32)
    first = np.argsort(-sway, kind="stable")[:_MOST_SWAPPED]
    others = x[np.random.default_rng(0).choice(len(x), len(x), p=weight / weight.sum())]
    logits = [folded(folded.tensor(x)).numpy(force=True).T]
    logits += after_swaps(model, part, x, others, first)
    before, *after = (amounts.mean(found + offset[:, None]) for found in logits)
    if (change := np.array(after) - before).any():
        squared = (change / np.abs(change).max()) ** 2 @ weight
        sway[first] = sway[first].sum() * squared / squared.sum()
    return sway


def _lost_by_averaging(model: Model, x: Floats, weight: Floats, offset: Floats) -> Floats:
    """Return by class the log of the members' mean probability over the ensemble's.

    Held-out rows are scored by single members, whose noise gives the rare classes more.
    """
    with torch.no_grad():
        members = model.net.module_(model.folded(np.float32).tensor(x)).numpy(force=True)
    members = members + offset[:, None]
    single, pooled = softmax(members, axis=1).mean(axis=0), softmax(members.mean(axis=0), axis=0)
    return np.log((single @ weight + 1e-12) / (pooled @ weight + 1e-12))
