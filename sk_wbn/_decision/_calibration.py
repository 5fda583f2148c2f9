"""Calibrate: shift the logits to the class shares that are wanted."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize
from scipy.special import log_softmax

from sk_wbn._rows import LabelledData, undersample
from sk_wbn._utils._arrays import Floats
from sk_wbn._weighting import by_class

_INTERCEPT_VALUES = 2**18  # Budget: the logits that the intercept is fitted on.
_FEWEST_INTERCEPT_ROWS = 5_000  # Budget.
# Tuned: keeps the shift near zero when the classes are so far apart that any would do.
_RIDGE = 1e-4
_SLOPE_RIDGE = 0.05  # Tuned: keeps the slope finite when the classes do not overlap.


def prior_shift(prior: Any, classes: NDArray[Any], counts: Floats, class_weight: Floats) -> Floats:
    """Return what Bayes' rule adds to logits to move from the weighted classes to ``prior``."""
    if isinstance(prior, str) and prior == "weighted":
        return np.zeros(len(classes))
    shares = counts if isinstance(prior, str) else by_class(prior, classes, "prior")
    sizes = counts * class_weight
    seen = sizes > 0
    shift = np.zeros(len(sizes))
    shift[seen] = np.log(shares[seen] / shares.sum()) - np.log(sizes[seen] / sizes.sum())
    return shift


def fit_correction(
    logits: NDArray[np.float32],
    data: LabelledData,
    shift: Floats,
    sizes: Floats,
    seed: int,
    n_further: int = 0,
) -> Floats:
    """Undo the networks' lean towards the classes that they cannot overfit.

    Returns what to add to ``logits`` (classes, rows of the table), beyond ``shift``, so that the
    rows of ``data`` give these class ``sizes``. Rows that no member held out have NaN. About
    as many rows are used of each class, so very unequal sizes need ``n_further`` drawn from all.
    """
    held_out = np.flatnonzero(~np.isnan(logits[0, data.index]))
    rng = np.random.default_rng(seed)
    if not len(held_out):
        return np.zeros(len(sizes))
    limit = max(_FEWEST_INTERCEPT_ROWS, _INTERCEPT_VALUES // len(sizes))
    chosen = held_out[undersample(data.y[held_out], limit, rng)]
    if n_further:
        chosen = np.union1d(chosen, rng.permutation(held_out)[:n_further])
    part = data.subset(chosen)
    shifted = logits[:, part.index] + shift[:, None]
    return corrected_intercept(shifted, part.y, part.row_weights(sizes))


def corrected_intercept(logits: Floats, y: NDArray[np.int16], weight: Floats) -> Floats:
    """Shift held-out logits (classes, rows) until each class gets its weighted share.

    At that shift the weighted mean probability of each class equals its share of ``weight``,
    which is also where the weighted loss is lowest. A class with no row is not shifted.
    """
    weight = weight / weight.sum()
    share = np.bincount(y, weight, minlength=len(logits))
    present = share > 0
    target = share[present]
    scores = logits[present]
    true_class = np.cumsum(present)[y] - 1, np.arange(len(y))
    # In these units the loss curves alike in every direction, however unequal the shares.
    unit = np.sqrt(target.min() / target)

    def loss_and_gradient(step: Floats) -> tuple[float, Floats]:
        log_proba = log_softmax(scores + (step * unit)[:, None], axis=0)
        loss = -(log_proba[true_class] @ weight) / target.min() + _RIDGE / 2 * (step @ step)
        return loss, (np.exp(log_proba) @ weight - target) * unit / target.min() + _RIDGE * step

    step = minimize(loss_and_gradient, np.zeros(len(target)), jac=True, method="L-BFGS-B").x
    intercept = np.zeros(len(logits))
    intercept[present] = step * unit - np.mean(step * unit)
    return intercept


def fit_line(logits: Floats, truth: Floats, usual_slope: float = 0.0) -> tuple[float, Floats]:
    """Return the slope and the intercepts under which ``logits`` best predict ``truth``.

    Both have the shape (classes, rows), and ``truth`` is each row's weight in each class. A weak
    penalty draws the slope to ``usual_slope``, and it never falls below a hundredth of that.
    """
    z = logits - logits.mean(axis=0)
    center = z.mean(axis=1)
    z -= center[:, None]
    spread = z.std() or 1.0
    z = z / spread
    usual = usual_slope * spread
    truth = truth / truth.sum(axis=0).mean()
    weight = truth.sum(axis=0)

    def loss_and_gradient(fit: Floats) -> tuple[float, Floats]:
        log_proba = log_softmax(fit[0] * z + fit[1:, None], axis=0)
        error = np.exp(log_proba) * weight - truth
        penalty = _SLOPE_RIDGE * (fit[0] - usual)
        gradient = np.append((error * z).sum() + penalty, error.sum(axis=1))
        return penalty * (fit[0] - usual) / 2 - (log_proba * truth).sum(), gradient

    start = np.append(usual, usual_slope * center)
    bounds = [(usual / 100 or None, None), *[(None, None)] * len(z)]
    fit = minimize(loss_and_gradient, start, jac=True, method="L-BFGS-B", bounds=bounds).x
    return float(fit[0] / spread), fit[1:] - fit[0] / spread * center
