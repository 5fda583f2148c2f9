"""Decide which class is the positive one, to which targets, thresholds and reasons refer."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import bdtr

from sk_wbn._weighting import Floats

# Two classes are nearly even if the smaller has this share. SMOTEENN and ADASYN leave no exact tie.
_NEARLY_EVEN = 0.4
_CHANCE = 1e-3
# The scorers of scikit-learn that give another value if the two classes trade places.
ONE_SIDED_METRICS = (
    "f1", "precision", "recall", "jaccard", "average_precision", "positive_likelihood_ratio",
    "neg_negative_likelihood_ratio",
)  # fmt: skip


def by_rarity(rows: NDArray[Any], weights: Floats | None = None) -> NDArray[np.intp]:
    """Order the classes by their rows, the rarest first. Ties go by weight, then to the last."""
    later_first = -np.arange(len(rows))
    # Equal weights may differ by rounding, as they are summed in another order.
    shares = np.zeros(len(rows)) if weights is None else (weights / weights.sum()).round(9)
    return np.lexsort((later_first, shares, rows))


def is_nearly_even(sizes: NDArray[Any]) -> bool:
    """Tell whether there are two classes of about one size, as a sampler leaves them."""
    return len(sizes) == 2 and bool(sizes.min() >= _NEARLY_EVEN * sizes.sum())


def doubt_of_rarer(rows: NDArray[Any], weights: Floats) -> str:
    """Return why the rarer of two classes in these rows may not be the rarer in production."""
    if len(rows) != 2 or not rows.all():
        return ""
    if is_nearly_even(rows) and is_nearly_even(weights):
        return "the classes are nearly even, as after a sampler"
    if (weights[by_rarity(rows, weights)[0]] / weights.sum()).round(9) > 0.5:
        return "its rows have more weight than the other's"
    return ""


def is_plainly_rarer(rows: NDArray[Any], weights: Floats) -> bool:
    """Tell whether these rows show beyond doubt, and beyond chance, which of two is the rarer."""
    by_chance = bdtr(rows.min(), rows.sum(), _NEARLY_EVEN) > _CHANCE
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
