"""What ``operating_point`` may be, and the rule that it comes to."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from sk_wbn._decision._logits import softmax
from sk_wbn._decision._positive import ONE_SIDED_METRICS
from sk_wbn._decision._tuning import label_scorer
from sk_wbn._weighting import Floats

_TARGETS = ("precision", "recall", "fpr", "flagged")


def needs_rows(point: Any) -> bool:
    """Tell whether a valid operating point is found on held-out rows."""
    return isinstance(point, str) or (isinstance(point, Mapping) and "cost" not in point)


def is_one_sided(point: Any) -> bool:
    """Tell whether a valid operating point depends on which of two classes is the positive one."""
    if isinstance(point, str):
        return point in ONE_SIDED_METRICS
    return isinstance(point, Real) or needs_rows(point)


def check_operating_point(point: Any, n_classes: int) -> None:
    """Refuse an operating point that makes no sense for this many classes."""
    if point is None:
        return
    if isinstance(point, str):
        label_scorer(point, n_classes)
        return
    key, value = None, point
    if isinstance(point, Mapping) and len(point) == 1:
        ((key, value),) = point.items()
    if key == "cost":
        _cost_matrix(value, n_classes)
    elif key not in (None, *_TARGETS) or not _is_share(value):
        raise ValueError(
            "operating_point must be None, a threshold in [0, 1], the name of a label metric, "
            f"{{'cost': matrix}}, or a dict that gives one of {_TARGETS} a share in [0, 1]. "
            f"Got {point!r}."
        )
    elif n_classes != 2:
        raise ValueError(
            f"operating_point={point!r} needs two classes, but there are {n_classes}. Use a "
            "metric such as 'f1_macro', or {'cost': matrix}."
        )


def _is_share(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and 0 <= float(value) <= 1


def _cost_matrix(value: Any, n_classes: int) -> Floats:
    try:
        cost = np.array(value, dtype=np.float64)
    except (TypeError, ValueError):
        cost = np.empty(0)
    valid = cost.shape == (n_classes, n_classes) and np.isfinite(cost).all()
    if not valid or (n_classes == 2 and (cost[:, ::-1].diagonal() < cost.diagonal()).any()):
        raise ValueError(
            f"The cost in operating_point must be a finite {n_classes} x {n_classes} matrix, with "
            "a row for each true class and a column for each prediction, in the order of "
            f"classes_. With two classes, no error may cost less than being right. Got {value!r}."
        )
    return cost


@dataclass(frozen=True)
class DecisionRule:
    """How logits under the prior become a class: by a threshold, or by a shift and the costs."""

    rare: int
    threshold: float | None = None
    shift: Floats | None = None
    cost: Floats | None = None

    @classmethod
    def shifted(cls, shift: Floats, rare: int) -> Self:
        """Choose the largest logit after ``shift``."""
        if len(shift) > 2:
            return cls(rare, shift=shift)
        return cls(rare, float(expit(shift[1 - rare] - shift[rare])))

    @classmethod
    def cheapest(cls, cost: Any, calibration: Floats, rare: int) -> Self:
        """Choose the lowest expected cost, under the logits shifted by ``calibration``."""
        cost = _cost_matrix(cost, len(calibration))
        if len(cost) > 2:
            return cls(rare, shift=calibration, cost=cost)
        regret = cost[:, ::-1].diagonal() - cost.diagonal()
        return cls.shifted(calibration + np.log(regret.clip(min=1e-300)), rare)

    def decide(self, logits: Floats) -> NDArray[np.intp]:
        """Map logits (classes, rows) to class numbers."""
        proba = softmax(logits if self.shift is None else logits + self.shift[:, None])
        if self.threshold is not None:
            return np.where(proba[:, self.rare] >= self.threshold, self.rare, 1 - self.rare)
        return proba.argmax(axis=1) if self.cost is None else (proba @ self.cost).argmin(axis=1)
