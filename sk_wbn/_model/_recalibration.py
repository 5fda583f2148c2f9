"""Set a model's calibration and its operating point from recent rows."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.metrics import roc_auc_score

from sk_wbn._decision import HeldOut, TunedShift, Unavailable, fit_line, needs_rows
from sk_wbn._model._state import DecisionPolicy, FittedModel, is_flagged_share, with_doubt_settled
from sk_wbn._rows import LabelledData, check_sample_weight, undersample
from sk_wbn._table import Table
from sk_wbn._utils._arrays import Floats, softmax
from sk_wbn._utils._display import warn

_TRUSTED_ROWS = 30  # Tuned: a class with fewer rows leans on its old calibration.
_FITTED_VALUES = 2**15  # Budget: the logits that the line is fitted on.
_LEAST_AUC = 0.55  # Tuned: below it, the scores hardly tell the labels apart.


def recalibrate(policy: DecisionPolicy, table: Table, y: Any, sample_weight: Any) -> FittedModel:
    """Return the model as these rows calibrate it. Without ``y``, only a flagged share can move."""
    old = policy.fitted.ensemble
    logits = old.mean_logits(table)
    if y is not None:
        rows = LabelledData.of(table, y, sample_weight, policy.fitted.info.classes)
        policy = _calibrated_on(policy, rows, logits[:, rows.index])
        _warn_of_weak_evidence(rows, logits[:, rows.index], policy.fitted.info.classes.tolist())
        logits = logits * (policy.fitted.ensemble.slope / old.slope)
    if not is_flagged_share(policy.operating_point):
        return policy.pinned()
    weight = check_sample_weight(sample_weight, table.n_rows)
    used = weight > 0
    unlabelled = _held_out(logits[:, used], np.zeros(used.sum(), np.int16), weight[used])
    tuned = {key: found for key, found in policy.fitted.tuned.items() if "flagged" not in key}
    return replace(
        policy, fitted=replace(policy.fitted, unlabelled=unlabelled, tuned=tuned)
    ).pinned()


def _calibrated_on(policy: DecisionPolicy, rows: LabelledData, logits: Floats) -> DecisionPolicy:
    """Fit the line. With few rare rows, the operating point leans on its old value too."""
    old = policy.fitted
    if (info := with_doubt_settled(old.info, rows)) is not old.info:
        old = replace(old, info=info, tuned={})
        policy = replace(policy, fitted=old)
    point = policy.operating_point
    trust = min(1.0, rows.n_rare / _TRUSTED_ROWS)
    earlier = None
    if needs_rows(point) and not is_flagged_share(point) and trust < 1:
        with suppress(Unavailable):
            earlier = policy.tuned().shift
    if trust:
        policy = replace(policy, fitted=_with_new_line(old, rows, logits, trust))
    if earlier is None:
        return policy
    factor = policy.fitted.ensemble.slope / old.ensemble.slope
    blend = TunedShift(trust * policy.tuned().shift + (1 - trust) * factor * earlier)
    return replace(policy, fitted=policy.pinned(blend))


def _with_new_line(
    old: FittedModel, rows: LabelledData, logits: Floats, trust: float
) -> FittedModel:
    """Fit a slope and intercepts to the mean ``logits`` (classes, rows), as Platt (1999) does.

    ``trust`` is the share of the evidence that is the labels. The rest is the old probabilities, as
    it is for any class in proportion as it has too few rows.
    """
    offset = old.offset("observed")
    by_class = np.minimum(trust, rows.class_rows() / _TRUSTED_ROWS)[:, None]
    limit = max(2000, _FITTED_VALUES // rows.n_classes)
    kept = undersample(rows.y, limit, np.random.default_rng(0))
    part = rows.subset(kept)
    z = logits[:, kept] + offset[:, None]
    labels = part.y == np.arange(rows.n_classes)[:, None]
    truth = by_class * labels + (1 - by_class) * softmax(z).T
    truth *= part.row_weights(rows.class_counts())
    slope, intercept = fit_line(z, truth, usual_slope=1.0)

    correction = slope * offset + intercept - old.ensemble.shift
    ensemble = replace(old.ensemble, correction=correction, slope=slope * old.ensemble.slope)
    shares = (truth.sum(axis=1) / truth.sum()).clip(min=1e-12)
    recent = _held_out(slope * logits, rows.y, rows.sample_weight)
    new = replace(old, ensemble=ensemble, shares=shares, recent=recent, unlabelled=None, tuned={})
    # That intercept is for the observed shares, and a model's is for the weighted ones.
    return new.with_correction(correction - (new.offset("observed") - ensemble.intercept))


def _warn_of_weak_evidence(rows: LabelledData, logits: Floats, labels: list[Any]) -> None:
    """Warn of classes with too few rows, and of labels that the scores do not tell apart."""
    sizes = dict(zip(labels, rows.class_rows().tolist(), strict=True))
    if few := {label: size for label, size in sizes.items() if size < _TRUSTED_ROWS}:
        warn(
            f"recalibrate has few rows of some classes, {few}, so it leans on their old "
            f"calibration. Give it {_TRUSTED_ROWS} rows or more of each."
        )
    if rows.n_rare >= _TRUSTED_ROWS:
        largest = rows.class_rows().argmax()
        if (auc := roc_auc_score(rows.y == largest, softmax(logits)[:, largest])) < _LEAST_AUC:
            warn(
                f"The scores hardly tell these labels apart (AUC {auc:.2f}), so the new "
                "probabilities say little. Check that y matches the rows of X, or fit again."
            )


def _held_out(logits: Floats, y: Any, weight: Floats) -> HeldOut:
    relative = (weight / weight.max()).clip(min=1e-30).astype(np.float32)
    return HeldOut(logits.astype(np.float32), y, relative if np.ptp(weight) else None, False)
