"""Find, on held-out rows, the shift of the logits that meets a target or maximizes a metric."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn import config_context
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.metrics import get_scorer

from sk_wbn._decision._held_out import Cuts, HeldOut
from sk_wbn._folds import bounded_sample
from sk_wbn._weighting import Floats

Score = Callable[[NDArray[Any]], float]

_HANDFUL = 10
_MOST_ROWS = 200_000
_CANDIDATES = 48


@dataclass(frozen=True)
class Tuned:
    """What to add to the members' mean logits before the largest is chosen."""

    shift: Floats
    caution: str = ""


def tune(point: Any, held_out: HeldOut, rare: int, starts: list[Floats]) -> Tuned:
    """Meet ``point``. With more than two classes, search from the best of the shifts ``starts``."""
    if isinstance(point, str):
        return _maximize(point, held_out, rare, starts)
    ((rate, target),) = point.items()
    cuts = Cuts(held_out, rare)
    found, caution = cuts.rates[rate], ""
    if rate == "recall":
        position = int((found >= target).argmax())
        support = min(cuts.n_hits[-1] / 2, cuts.n_hits[position])
    elif rate != "precision":
        position = int(np.flatnonzero(found <= target)[-1])
        support = cuts.n_flagged[position]
    else:
        if (meets := found >= target).any():  # Of those with most recall, the most precise.
            position = int((meets & (cuts.n_hits == cuts.n_hits[meets].max())).argmax())
        else:
            position = int(np.nanargmax(cuts.interval(rate)[0]))
            caution = (
                "cannot be met on the held-out rows. The threshold with the surest precision is "
                f"used, which gave {found[position]:.2f}. Lower the target; see operating_curve()."
            )
        support = cuts.n_hits[position]
    if support < _HANDFUL and not caution:
        caution = (
            f"rests on a handful of held-out rows: it flags {cuts.n_flagged[position]:.0f}, with "
            f"{cuts.n_hits[position]:.0f} of the {cuts.n_hits[-1]:.0f} rare ones. It may be far "
            "off on new rows. See operating_curve(), and add rows or choose a milder target."
        )
    return Tuned(np.where(np.arange(2) == rare, -cuts.cut[position], 0.0), caution)


class _Echo(ClassifierMixin, BaseEstimator):
    """Predicts what it is given, so that a scorer can judge a confusion matrix."""

    classes_: NDArray[np.intp]

    def predict(self, X: NDArray[np.intp]) -> NDArray[np.intp]:
        return X


@cache
def label_scorer(name: str, n_classes: int) -> Score:
    """Return scikit-learn's scorer as a function of a confusion matrix, with 1 as positive."""
    echo = _Echo()
    echo.classes_ = np.arange(n_classes)

    def score(confusion: Floats) -> float:
        y, predicted = np.nonzero(confusion)
        # An empty class makes some metrics warn, so each gets a trace of a correct row.
        weight = np.append(confusion[y, predicted], np.full(n_classes, 1e-12 * confusion.sum()))
        y, predicted = np.append(y, echo.classes_), np.append(predicted, echo.classes_)
        with config_context(enable_metadata_routing=False, skip_parameter_validation=True):
            return float(scorer(echo, predicted, y, sample_weight=weight))

    try:
        scorer = get_scorer(name)
        score(np.ones((n_classes, n_classes)))
    except (AttributeError, TypeError, ValueError):
        raise ValueError(
            f"operating_point={name!r} is not a scikit-learn metric of predicted labels for "
            f"{n_classes} classes. Use one such as {'f1' if n_classes == 2 else 'accuracy'!r}, "
            "'f1_macro' or 'matthews_corrcoef'."
        ) from None
    return score


def _maximize(name: str, held_out: HeldOut, rare: int, starts: list[Floats]) -> Tuned:
    logits, all_y, weight = held_out.scored()
    n_classes = len(logits)
    rows = bounded_sample(all_y, _MOST_ROWS, np.random.default_rng(0))
    logits, y = logits[:, rows], all_y[rows].astype(np.intp)
    weight = weight[rows] * np.bincount(all_y, weight)[y] / np.bincount(y, weight[rows])[y]
    scorer = label_scorer(name, n_classes)

    def score(predicted: NDArray[np.intp]) -> float:
        confusion = np.bincount(y * n_classes + predicted, weight, n_classes**2)
        return scorer(confusion[:: -1 if (n_classes, rare) == (2, 0) else 1].reshape(n_classes, -1))

    shift = max(starts, key=lambda start: score((logits + start[:, None]).argmax(axis=0))).copy()
    for k in [rare] if n_classes == 2 else np.argsort(np.bincount(y, minlength=n_classes)):
        others = np.where(np.arange(n_classes)[:, None] == k, -np.inf, logits + shift[:, None])
        needed, otherwise = others.max(axis=0) - logits[k], others.argmax(axis=0)
        shift[k] = _best_shift(
            lambda at: score(np.where(needed <= at, k, otherwise)),  # noqa: B023
            _just_beyond(needed, y == k),
            shift[k],
            _CANDIDATES if n_classes == 2 else _CANDIDATES // 4,
        )
    fewest = np.bincount(all_y, minlength=n_classes).min()
    caution = (
        f"rests on a handful of held-out rows: one class has {fewest}. It may be far off on new "
        "rows. Add rows, or give {'cost': matrix}, which needs none."
    )
    return Tuned(shift, caution if fewest < _HANDFUL else "")


def _just_beyond(needed: Floats, belongs: NDArray[np.bool_]) -> Floats:
    """Return the shifts worth trying: halfway from each row that ``belongs`` to the next row."""
    values = np.unique(needed)
    middles = np.append((values[1:] + values[:-1]) / 2, values[-1] + 1)
    return np.append(values[0] - 1, middles[np.searchsorted(values, np.unique(needed[belongs]))])


def _best_shift(score: Callable[[float], float], shifts: Floats, now: float, n_tried: int) -> float:
    """Try evenly spaced ``shifts``, and then those around the best, until none is skipped."""
    best = score(now), now
    while True:
        step = -(-len(shifts) // n_tried)
        scores = [score(shift) for shift in shifts[::step]]
        position = int(np.argmax(scores)) * step
        if max(scores) > best[0]:
            best = max(scores), shifts[position]
        if step == 1:
            return best[1]
        shifts = shifts[max(0, position - step + 1) : position + step]
