"""What ``operating_point`` may be, how it is met on held-out rows, and the rule it comes to."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from numbers import Real
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize_scalar
from scipy.special import bdtr, expit
from sklearn import config_context
from sklearn.base import BaseEstimator, ClassifierMixin

from sk_wbn._decision._calibration import fit_line
from sk_wbn._decision._held_out import NEARLY_EVEN, HeldOut, ThresholdSweep, is_nearly_even
from sk_wbn._decision._scorers import ONE_SIDED_METRICS, scorer_for
from sk_wbn._rows import undersample
from sk_wbn._utils._arrays import Floats, softmax

_TARGETS = ("precision", "recall", "fpr", "flagged")

_SIGNIFICANCE = 1e-3  # Tuned: of the test that one class is plainly the rarer.

_NAMED_COSTS = ("false_positive", "false_negative")

# Takes by class the weight that is rightly predicted, truly there, and predicted.
_Metric = Callable[[NDArray[Any], NDArray[Any], NDArray[Any]], float]

_HANDFUL = 10  # Tuned: a threshold that rests on fewer rows draws a warning.
_SEARCHED_VALUES = 400_000  # Budget: the logits that a metric is maximized on.
_FEWEST_SEARCHED_ROWS = 5_000  # Budget.
# Tuned: with this many rows of the rarest class, labels and probabilities count alike.
_EVEN_TRUST = 1_000
_TOLERANCE = 1e-3  # Tuned: of the search, in log-odds.


def needs_rows(point: Any) -> bool:
    """Tell whether a valid operating point is found on held-out rows."""
    return isinstance(point, str) or (isinstance(point, Mapping) and "cost" not in point)


def is_one_sided(point: Any) -> bool:
    """Tell whether a valid operating point depends on which of two classes is the positive one."""
    if isinstance(point, str):
        return point in ONE_SIDED_METRICS
    if isinstance(point, Mapping):
        return isinstance(point.get("cost", {}), Mapping)
    return point is not None


def check_operating_point(point: Any, classes: NDArray[Any]) -> None:
    """Refuse an operating point that makes no sense for these classes."""
    n_classes = len(classes)
    if point is None:
        return
    if isinstance(point, str):
        label_scorer(point, n_classes)
        return
    key = None
    value = point
    if isinstance(point, Mapping) and len(point) == 1:
        ((key, value),) = point.items()
    if key == "cost":
        cost_matrix(value, classes, positive=1)
    elif key not in (None, *_TARGETS) or not _is_share(value):
        raise ValueError(
            "operating_point must be None, a threshold in [0, 1], the name of a label metric, "
            f"{{'cost': costs}}, or a dict that gives one of {_TARGETS} a share in [0, 1]. "
            f"Got {point!r}."
        )
    elif n_classes != 2:
        raise ValueError(
            f"operating_point={point!r} needs two classes, but there are {n_classes}. Use a "
            "metric such as 'f1_macro', or {'cost': matrix}."
        )


def _is_share(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 <= float(value) <= 1


def cost_matrix(costs: Any, classes: NDArray[Any], positive: int) -> Floats:
    """Return (true classes, predictions) from named costs, a labelled frame or a bare matrix."""
    labels = classes.tolist()
    try:
        if isinstance(costs, Mapping) and len(costs) == 2:
            false_alarm, miss = (costs[name] for name in _NAMED_COSTS)
            cost = np.array([[0, false_alarm], [miss, 0]], np.float64)
            cost = cost if positive else np.flip(cost)
        else:
            cost = np.array(costs, np.float64)
        if hasattr(costs, "columns") and cost.shape == (len(labels), len(labels)):
            axes = getattr(costs, "index", costs.columns), costs.columns
            # As text, because a CSV file's header turns the label 1 into "1".
            cost = cost[
                np.ix_(*([[*map(str, axis)].index(str(k)) for k in labels] for axis in axes))
            ]
    except (KeyError, TypeError, ValueError):
        cost = np.empty(0)
    valid = cost.shape == (len(labels), len(labels)) and np.isfinite(cost).all()
    if not valid or (len(labels) == 2 and (cost[:, ::-1].diagonal() < cost.diagonal()).any()):
        raise ValueError(
            "The cost in operating_point must be like {'false_negative': 20, 'false_positive': 1} "
            "for two classes, where no error may cost less than being right. Or give a finite "
            "matrix with a row for each true class and a column for each prediction: a frame that "
            f"has the labels {labels} on both axes, or an array in that order. Got {costs!r}."
        )
    return cost


@dataclass(frozen=True)
class DecisionRule:
    """How logits under the prior become a class: by a threshold, or by a shift and the costs."""

    positive: int
    threshold: float | None = None
    shift: Floats | None = None
    cost: Floats | None = None

    @classmethod
    def shifted(cls, shift: Floats, positive: int) -> Self:
        """Choose the largest logit after ``shift``."""
        if len(shift) > 2:
            return cls(positive, shift=shift)
        return cls(positive, float(expit(shift[1 - positive] - shift[positive])))

    @classmethod
    def cheapest(cls, cost: Floats, calibration: Floats, positive: int) -> Self:
        """Choose the lowest expected cost, under the logits shifted by ``calibration``."""
        if len(cost) > 2:
            return cls(positive, shift=calibration, cost=cost)
        regret = cost[:, ::-1].diagonal() - cost.diagonal()
        return cls.shifted(calibration + np.log(regret.clip(min=1e-300)), positive)

    def decide(self, logits: Floats) -> NDArray[np.intp]:
        """Map logits (classes, rows) to class numbers."""
        proba = softmax(logits if self.shift is None else logits + self.shift[:, None])
        if self.threshold is not None:
            return np.where(
                proba[:, self.positive] >= self.threshold, self.positive, 1 - self.positive
            )
        return proba.argmax(axis=1) if self.cost is None else (proba @ self.cost).argmin(axis=1)


def by_rarity(rows: NDArray[Any], weights: NDArray[Any] | None = None) -> NDArray[np.intp]:
    """Order the classes by their rows, the rarest first. Ties go by weight, then to the last."""
    later_first = -np.arange(len(rows))
    # Equal weights may differ by rounding, as they are summed in another order.
    shares = np.zeros(len(rows)) if weights is None else (weights / weights.sum()).round(9)
    return np.lexsort((later_first, shares, rows))


def doubt_of_rarer(rows: NDArray[Any], weights: Floats) -> str:
    """Return why the rarer of two classes in these rows may not be the rarer in production."""
    if len(rows) != 2 or not rows.all():
        return ""
    if weights[by_rarity(rows, weights)[0]] < NEARLY_EVEN * weights.sum():
        return ""
    if is_nearly_even(rows) and is_nearly_even(weights):
        return "the classes are nearly even, as after a sampler"
    return (
        "sample_weight gives the class with fewer rows about as much weight as the other, or more"
    )


def is_plainly_rarer(rows: NDArray[Any], weights: Floats) -> bool:
    """Tell whether these rows show beyond doubt, and beyond chance, which of two is the rarer."""
    by_chance = bdtr(rows.min(), rows.sum(), NEARLY_EVEN) > _SIGNIFICANCE
    return len(rows) == 2 and not by_chance and not doubt_of_rarer(rows, weights)


def position_of(pos_label: Any, classes: NDArray[Any]) -> int:
    """Return the position of the class that the user has named."""
    labels = classes.tolist()
    if len(labels) != 2:
        raise ValueError(
            f"pos_label needs two classes, but there are {len(labels)}. Leave it as None, or fit "
            "that class against the rest."
        )
    if pos_label not in labels:
        raise ValueError(f"pos_label={pos_label!r} is not a label of y. Choose one of {labels}.")
    return labels.index(pos_label)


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
    if caution and held_out.n_classes < 2:  # They have no labels.
        caution = f"rests on a handful of the {sweep.n_flagged[-1]:,.0f} rows. Recalibrate on more."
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
    """Return scikit-learn's scorer as a function of a confusion matrix's diagonal and margins."""
    echo = _Echo()
    echo.classes_ = np.arange(n_classes)

    def score(hits: Floats, actual: Floats, flagged: Floats) -> float:
        y, predicted, weight = _errors((actual - hits).clip(0), (flagged - hits).clip(0))
        # An empty class makes some metrics warn, so each gets a trace of a correct row.
        weight = np.append(weight, hits + 1e-12 * actual.sum())
        y = np.append(y, echo.classes_)
        predicted = np.append(predicted, echo.classes_)
        with config_context(enable_metadata_routing=False, skip_parameter_validation=True):
            return float(scorer(echo, predicted, y, sample_weight=weight))

    try:
        scorer = scorer_for(name, positive if n_classes == 2 else None)
        score(*np.outer([1, 2, 2], np.ones(n_classes)))
    except (AttributeError, TypeError, ValueError):
        raise ValueError(
            f"operating_point={name!r} is not a scikit-learn metric of predicted labels for "
            f"{n_classes} classes. Use one such as {'f1' if n_classes == 2 else 'accuracy'!r}, "
            "'f1_macro' or 'matthews_corrcoef'."
        ) from None
    return score


def _errors(misses: Floats, false_alarms: Floats) -> tuple[NDArray[Any], NDArray[Any], Floats]:
    """Pair the classes' misses with others' false alarms, in fewer pairs than twice the classes.

    Each lie around a circle, and one circle is turned until no class meets itself.
    """
    missed, raised = misses.cumsum(), false_alarms.cumsum()
    total = max(missed[-1], 1e-300)
    turn = (missed - raised + false_alarms).max()
    edges = np.unique([0, *missed, *(raised + turn) % total])
    middles = (edges[1:] + edges[:-1]) / 2
    y = missed[:-1].searchsorted(middles)
    return y, raised[:-1].searchsorted((middles - turn) % total), np.diff(edges)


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
    actual, row_weight = truth.sum(axis=1), truth.sum(axis=0)

    def score(predicted: NDArray[Any]) -> float:
        hits = np.bincount(predicted, truth[predicted, np.arange(len(rows))], n_classes)
        return scorer(hits, actual, np.bincount(predicted, row_weight, n_classes))

    logits[sizes == 0] = -np.inf  # Or a class with no row here would never be predicted again.
    start = max(starts, key=lambda start: score((logits + start[:, None]).argmax(axis=0)))
    shift = start.copy()
    order = np.argsort(sizes)[(sizes == 0).sum() :]
    chosen = (logits + shift[:, None]).argmax(axis=0)
    for k in [positive] if n_classes == 2 else order:
        otherwise = chosen.copy()
        without = np.where(np.arange(n_classes) == k, -np.inf, shift)
        otherwise[chosen == k] = (logits[:, chosen == k] + without[:, None]).argmax(axis=0)
        needed = logits[otherwise, np.arange(len(rows))] + shift[otherwise] - logits[k]
        shift[k] = _best_shift(
            lambda at: score(np.where(needed <= at, k, otherwise)),  # noqa: B023
            np.unique(needed),
            shift[k],
        )
        chosen = np.where(needed <= shift[k], k, otherwise)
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
