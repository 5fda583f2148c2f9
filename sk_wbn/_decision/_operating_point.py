"""What ``operating_point`` and ``pos_label`` may be, and the rule that they come to."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import bdtr, expit

from sk_wbn._decision._held_out import NEARLY_EVEN, is_nearly_even
from sk_wbn._decision._scorers import ONE_SIDED_METRICS
from sk_wbn._decision._tuning import label_scorer
from sk_wbn._utils._arrays import Floats, softmax

_TARGETS = ("precision", "recall", "fpr", "flagged")

_SIGNIFICANCE = 1e-3  # Tuned: of the test that one class is plainly the rarer.

_NAMED_COSTS = ("false_positive", "false_negative")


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


def by_rarity(rows: NDArray[Any], weights: Floats | None = None) -> NDArray[np.intp]:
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
