"""Find, on held-out rows, the shift of the logits that meets a target or maximizes a metric."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize_scalar
from scipy.special import expit
from sklearn import config_context
from sklearn.base import BaseEstimator, ClassifierMixin

from sk_wbn._data import undersample
from sk_wbn._decision._calibration import fit_line
from sk_wbn._decision._held_out import HeldOut, ThresholdSweep
from sk_wbn._decision._scorers import scorer_for
from sk_wbn._utils._arrays import Floats, softmax

_Metric = Callable[[NDArray[Any]], float]

_HANDFUL = 10  # Tuned: a threshold that rests on fewer rows draws a warning.
_SEARCHED_VALUES = 400_000  # Budget: the logits that a metric is maximized on.
_FEWEST_SEARCHED_ROWS = 5_000  # Budget.
# Tuned: with this many rows of the rarest class, labels and probabilities count alike.
_EVEN_TRUST = 1_000
_TOLERANCE = 1e-3  # Tuned: of the search, in log-odds.


@dataclass(frozen=True)
class TunedShift:
    """What to add to the members' mean logits before the largest is chosen."""

    shift: Floats
    caution: str = ""


def tune(point: Any, held_out: HeldOut, positive: int, starts: list[Floats]) -> TunedShift:
    """Meet ``point``. The search for a metric begins at the first best of the shifts ``starts``."""
    if isinstance(point, str):
        return _maximize(point, held_out, positive, starts)
    ((rate, target),) = point.items()
    sweep = ThresholdSweep(held_out, positive)
    found = sweep.rates[rate]
    caution = ""
    if rate == "recall":
        position = int((found >= target).argmax())
        support = min(sweep.n_hits[-1] / 2, sweep.n_hits[position])
    elif rate != "precision":
        position = int(np.flatnonzero(found <= target)[-1])
        support = sweep.n_flagged[position]
    else:
        if (meets := found >= target).any():  # Of those with most recall, the most precise.
            position = int((meets & (sweep.n_hits == sweep.n_hits[meets].max())).argmax())
        else:
            position = int(np.nanargmax(sweep.interval(rate)[0]))
            caution = (
                "cannot be met on the held-out rows. The threshold with the surest precision is "
                f"used, which gave {found[position]:.2f}. Lower the target; see operating_curve()."
            )
        support = sweep.n_hits[position]
    if support < _HANDFUL and not caution:
        caution = (
            f"rests on a handful of held-out rows: it flags {sweep.n_flagged[position]:.0f}, with "
            f"{sweep.n_hits[position]:.0f} of the {sweep.n_hits[-1]:.0f} rare ones. It may be far "
            "off on new rows. See operating_curve(), and add rows or choose a milder target."
        )
    if rate in ("precision", "flagged") and held_out.is_training and sweep.nearly_even:
        caution = (
            "was met on training rows whose classes are nearly even. If they were resampled, it "
            "cannot hold in production. Drop the sampler, or give real rows to recalibrate or "
            "as X_val."
        )
    return TunedShift(np.where(np.arange(2) == positive, -sweep.cut[position], 0.0), caution)


class _Echo(ClassifierMixin, BaseEstimator):
    """Predicts what it is given, so that a scorer can judge a confusion matrix."""

    classes_: NDArray[np.intp]

    def predict(self, X: NDArray[np.intp]) -> NDArray[np.intp]:
        return X


@cache
def label_scorer(name: str, n_classes: int, positive: int = 1) -> _Metric:
    """Return scikit-learn's scorer as a function of a confusion matrix."""
    echo = _Echo()
    echo.classes_ = np.arange(n_classes)

    def score(confusion: Floats) -> float:
        y, predicted = np.nonzero(confusion)
        # An empty class makes some metrics warn, so each gets a trace of a correct row.
        weight = np.append(confusion[y, predicted], np.full(n_classes, 1e-12 * confusion.sum()))
        y = np.append(y, echo.classes_)
        predicted = np.append(predicted, echo.classes_)
        with config_context(enable_metadata_routing=False, skip_parameter_validation=True):
            return float(scorer(echo, predicted, y, sample_weight=weight))

    try:
        scorer = scorer_for(name, positive if n_classes == 2 else None)
        score(np.ones((n_classes, n_classes)))
    except (AttributeError, TypeError, ValueError):
        raise ValueError(
            f"operating_point={name!r} is not a scikit-learn metric of predicted labels for "
            f"{n_classes} classes. Use one such as {'f1' if n_classes == 2 else 'accuracy'!r}, "
            "'f1_macro' or 'matthews_corrcoef'."
        ) from None
    return score


def _maximize(name: str, held_out: HeldOut, positive: int, starts: list[Floats]) -> TunedShift:
    logits, y, weight = held_out.scored()
    n_classes = len(logits)
    scorer = label_scorer(name, n_classes, positive)
    sizes = np.bincount(y, minlength=n_classes)
    rows = undersample(
        y, max(_FEWEST_SEARCHED_ROWS, _SEARCHED_VALUES // n_classes), np.random.default_rng(0)
    )
    logits = logits[:, rows]
    totals = np.bincount(y, weight, n_classes)
    truth = _smoothed(logits, y[rows], weight[rows], sizes.min())
    truth *= (totals / truth.sum(axis=1).clip(min=1e-300))[:, None]

    def score(predicted: NDArray[np.intp]) -> float:
        confusion = np.stack([np.bincount(predicted, of_class, n_classes) for of_class in truth])
        return scorer(confusion)

    logits[sizes == 0] = -np.inf  # Or a class with no row here would never be predicted again.
    start = max(starts, key=lambda start: score((logits + start[:, None]).argmax(axis=0)))
    shift = start.copy()
    order = np.argsort(sizes)[(sizes == 0).sum() :]
    for k in [positive] if n_classes == 2 else order:
        others = np.where(np.arange(n_classes)[:, None] == k, -np.inf, logits + shift[:, None])
        needed = others.max(axis=0) - logits[k]
        otherwise = others.argmax(axis=0)
        shift[k] = _best_shift(
            lambda at: score(np.where(needed <= at, k, otherwise)),  # noqa: B023
            np.unique(needed),
            shift[k],
        )
    shift[sizes == 0] += (shift - start)[order[-1]]
    caution = (
        f"rests on a handful of held-out rows: {sizes.min()} are of the rarest class. It may be "
        "far off on new rows. Add rows, or give costs, which need none."
    )
    return TunedShift(shift, caution if sizes.min() < _HANDFUL else "")


def _smoothed(logits: Floats, y: NDArray[np.int16], weight: Floats, n_rarest: int) -> Floats:
    """Share each row's weight among the classes: by its label, and by its probabilities.

    With few rare rows, the best cut through the labels follows their luck. With many, the labels
    outweigh a calibration curve that may have the wrong shape.
    """
    trust = n_rarest / (n_rarest + _EVEN_TRUST)
    labels = y == np.arange(len(logits))[:, None]
    slope, intercept = fit_line(logits, labels * weight)
    return weight * (trust * labels + (1 - trust) * softmax(slope * logits + intercept[:, None]).T)


def _best_shift(score: Callable[[float], float], needed: Floats, now: float) -> float:
    """Search halfway between the shifts that the rows need, by the log-odds of the share moved."""
    shifts = np.r_[needed[0] - 1, (needed[1:] + needed[:-1]) / 2, needed[-1] + 1]
    score = cache(score)
    reach = np.log(4 * len(needed))

    def shift(odds: float) -> float:
        return float(shifts[round(expit(odds) * len(needed))])

    found = minimize_scalar(
        lambda odds: -score(shift(odds)), bounds=(-reach, reach), options={"xatol": _TOLERANCE}
    )
    return max(shifts[np.searchsorted(needed, now, "right")], shift(found.x), key=score)
