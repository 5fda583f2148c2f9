"""Set a model's calibration and its operating point from recent rows."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.metrics import roc_auc_score

from sk_wbn._data import LabelledData, undersample
from sk_wbn._decision import HeldOut, TunedShift, fit_line, tune
from sk_wbn._ensemble import TrainedEnsemble
from sk_wbn._utils._arrays import Floats, softmax
from sk_wbn._utils._display import warn

TRUSTED_ROWS = 30  # Tuned: a class with fewer rows leans on its old calibration.
_FITTED_VALUES = 2**15  # Budget: the logits that the line is fitted on.
_LEAST_AUC = 0.55  # Tuned: below it, the scores hardly tell the labels apart.


def recalibrate(
    ensemble: TrainedEnsemble, rows: LabelledData, logits: Floats, offset: Floats
) -> tuple[TrainedEnsemble, float]:
    """Fit a slope and intercepts to the ``logits`` (classes, rows), which lack the old ``offset``.

    Returns a model whose intercept gives the class shares of ``rows``, and the share of the
    evidence that is their labels. The rest is the old probabilities, in proportion as a class has
    fewer than `TRUSTED_ROWS`.
    """
    sizes, rng = rows.class_rows(), np.random.default_rng(0)
    trust = min(1.0, rows.n_rare / TRUSTED_ROWS)
    if not trust:
        return ensemble, trust
    by_class = np.minimum(trust, sizes / TRUSTED_ROWS)[:, None]
    kept = undersample(rows.y, max(2000, _FITTED_VALUES // rows.n_classes), rng)
    part, z = rows.subset(kept), logits[:, kept] + offset[:, None]
    labels = part.y == np.arange(rows.n_classes)[:, None]
    truth = by_class * labels + (1 - by_class) * softmax(z).T
    truth *= part.row_weights(rows.class_counts())
    slope, intercept = fit_line(z, truth, usual_slope=1.0)
    shares = (truth.sum(axis=1) / truth.sum()).clip(min=1e-12)
    correction = slope * offset + intercept - ensemble.shift
    recent = _held_out(slope * logits, rows.y, rows.sample_weight)
    changes: dict[str, Any] = {"slope": slope * ensemble.slope, "shares": shares, "recent": recent}
    return replace(ensemble, correction=correction, tuned={}, **changes), trust


def warn_of_weak_evidence(rows: LabelledData, logits: Floats, labels: list[Any]) -> None:
    """Warn of classes with too few rows, and of labels that the scores do not tell apart."""
    sizes = dict(zip(labels, rows.class_rows().tolist(), strict=True))
    if few := {label: size for label, size in sizes.items() if size < TRUSTED_ROWS}:
        warn(
            f"recalibrate has few rows of some classes, {few}, so it leans on their old "
            f"calibration. Give it {TRUSTED_ROWS} rows or more of each."
        )
    if rows.n_rare >= TRUSTED_ROWS:
        largest = rows.class_rows().argmax()
        if (auc := roc_auc_score(rows.y == largest, softmax(logits)[:, largest])) < _LEAST_AUC:
            warn(
                f"The scores hardly tell these labels apart (AUC {auc:.2f}), so the new "
                "probabilities say little. Check that y matches the rows of X, or fit again."
            )


def with_flagged_share(point: Any, logits: Floats, weight: Floats, positive: int) -> TunedShift:
    """Meet a ``"flagged"`` target on rows that have no labels."""
    found = tune(point, _held_out(logits, np.zeros(len(weight), np.int16), weight), positive, [])
    caution = f"rests on a handful of the {len(weight):,} rows. Recalibrate on more."
    return replace(found, caution=found.caution and caution)


def _held_out(logits: Floats, y: Any, weight: Floats) -> HeldOut:
    relative = (weight / weight.max()).clip(min=1e-30).astype(np.float32)
    return HeldOut(logits.astype(np.float32), y, relative if np.ptp(weight) else None, False)
