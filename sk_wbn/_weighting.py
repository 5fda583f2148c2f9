"""Class weights (Yasuda, Yeo and Ueno, 2020, section 2)."""

from __future__ import annotations  # So that help() does not spell ArrayLike out.

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sk_wbn._rows import check_labels, check_sample_weight, encode_labels, find_classes
from sk_wbn._utils._arrays import Floats
from sk_wbn._utils._display import warn

Scheme = str | Mapping[Any, float] | None

_SMALLEST_COUNT = 1e-300  # Fact: the inverse of a smaller count could overflow.

_NAMES = ("auto", "icf", "balanced", "cbl")


def inverse_class_frequency(counts: Floats) -> Floats:
    """Compute N / N_k (section 2.1)."""
    return counts.sum() / counts


def class_balanced(counts: Floats, beta: float) -> Floats:
    """Compute (1 - beta) / (1 - beta**N_k), with its limits at both ends (section 2.2)."""
    if beta == 0:
        return np.ones_like(counts)
    if beta == 1:
        return 1 / counts
    return (1 - beta) / -np.expm1(counts * np.log(beta))


def check_scheme(scheme: Any, beta: Any) -> None:
    """Refuse an unknown scheme or an invalid ``beta``, and warn of an ignored ``beta``."""
    named = isinstance(scheme, str) and scheme in _NAMES
    if not (named or scheme is None or isinstance(scheme, Mapping)):
        raise ValueError(
            f"class_weight must be one of {_NAMES}, a dict by label, or None. Got {scheme!r}."
        )
    if beta is None:
        return
    if not (isinstance(beta, Real) and 0 <= float(beta) <= 1):
        raise ValueError(f"beta must be a number in [0, 1] or None. Got {beta!r}.")
    if scheme not in ("auto", "cbl"):
        warn(
            f"beta={beta} has no effect with class_weight={scheme!r}. Use 'cbl' or 'auto'.",
        )


def is_cbl(scheme: Scheme, beta: float | None) -> bool:
    """Tell whether these ask for the class-balanced loss."""
    return scheme == "cbl" or (scheme == "auto" and beta is not None)


def weights_from_counts(
    classes: NDArray[Any], counts: Floats, scheme: Scheme, beta: float | None
) -> tuple[Floats, float | None]:
    """Return each class's weight, and the beta in force. An empty class weighs nothing."""
    seen = counts > 0
    if counts[seen].min() < _SMALLEST_COUNT * max(1.0, counts.sum()):
        raise ValueError(
            f"The classes' total sample weights, {counts.tolist()}, are too small or too far "
            "apart to invert. Rescale sample_weight towards one."
        )
    weights = np.zeros(len(classes))
    if is_cbl(scheme, beta):
        beta = max(0.0, 1 - 1 / float(counts.sum())) if beta is None else float(beta)
        weights[seen] = class_balanced(counts[seen], beta)
        return weights, beta
    if isinstance(scheme, Mapping):
        weights[seen] = by_class(scheme, classes, "class_weight", default=1.0)[seen]
    else:
        weights[seen] = 1.0 if scheme is None else inverse_class_frequency(counts[seen])
    return weights, None


def by_class(values: Any, classes: NDArray[Any], name: str, default: float | None = None) -> Floats:
    """Return one positive number for each class, from a dict by label or a sequence."""
    labels = classes.tolist()
    if hasattr(values, "items"):  # A pandas Series too, whose order need not be the labels'.
        values = dict(values.items())
        # As in scikit-learn, a spare key is a slip only if a label has none: a fold may lack it.
        unknown = [key for key in values if key not in labels]
        if unknown and not all(label in values for label in labels):
            raise ValueError(
                f"{name} has keys that are no label of y: {unknown}. The labels are {labels}."
            )
        numbers = [values.get(label, default) for label in labels]
    else:
        numbers = values
    try:
        array = np.asarray(numbers, dtype=np.float64)
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.shape != classes.shape or not (np.isfinite(array) & (array > 0)).all():
        raise ValueError(
            f"{name} must give a positive, finite number for each of the classes {labels}. "
            f"Got {values!r}. To leave a class out, drop its rows."
        )
    return array


def compute_class_weights(
    y: ArrayLike,
    scheme: Scheme = "icf",
    *,
    beta: float | None = None,
    sample_weight: ArrayLike | None = None,
) -> Floats:
    """Compute one weight for each class of ``y``.

    Parameters
    ----------
    y : array-like of shape (n_samples,)
        Class labels.
    scheme : str, dict or None, default="icf"
        ``"icf"`` (or ``"balanced"``) is the inverse class frequency, N / N_k. ``"cbl"`` is
        the class-balanced loss, (1 - beta) / (1 - beta**N_k). ``"auto"`` is CBL if ``beta``
        is given, else ICF. A dict gives weights by label, and None gives ones.
    beta : float in [0, 1], default=None
        For CBL: 0 is no weighting and 1 is proportional to ICF. None is (N - 1) / N.
    sample_weight : array-like of shape (n_samples,), default=None
        N_k is the sum of these over class k. A class whose sum is zero gets weight zero.

    Returns
    -------
    ndarray of shape (n_classes,)
        The weights, in sorted label order.

    References
    ----------
    Cui, Jia, Lin, Song and Belongie (2019). Class-balanced loss based on effective number of
    samples. CVPR.

    Examples
    --------
    >>> from sk_wbn import compute_class_weights
    >>> compute_class_weights(["ok"] * 8 + ["fraud"] * 2)
    array([5.  , 1.25])
    >>> compute_class_weights(["ok"] * 8 + ["fraud"] * 2, "cbl", beta=0.5).round(3)
    array([0.667, 0.502])
    """
    check_scheme(scheme, beta)
    labels = check_labels(y)
    classes = find_classes(labels)
    weight = check_sample_weight(sample_weight, len(labels))
    counts = np.bincount(encode_labels(labels, classes), weight).astype(np.float64)
    return weights_from_counts(classes, counts, scheme, beta)[0]
