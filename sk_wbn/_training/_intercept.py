"""Undo a network's lean towards the classes that it cannot overfit."""

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize
from scipy.special import log_softmax

# Keeps the shift near zero when the classes are so far apart that any shift would do.
_RIDGE = 1e-4


def corrected_intercept(
    logits: NDArray[np.float64], y: NDArray[np.int64], weight: NDArray[np.float64]
) -> NDArray[np.float64]:
    """Shift held-out logits (classes, rows) until each class gets its weighted share.

    At that shift the weighted mean probability of each class equals its share of ``weight``,
    which is also where the weighted loss is lowest. A class with no row is not shifted.
    """
    weight = weight / weight.sum()
    share = np.bincount(y, weight, minlength=len(logits))
    present = share > 0
    target, scores = share[present], logits[present]
    own = np.cumsum(present)[y] - 1, np.arange(len(y))
    # In these units the loss curves alike in every direction, however unequal the shares.
    unit = np.sqrt(target.min() / target)

    def loss_and_gradient(step: NDArray[np.float64]) -> tuple[float, NDArray[np.float64]]:
        log_proba = log_softmax(scores + (step * unit)[:, None], axis=0)
        loss = -(log_proba[own] @ weight) / target.min() + _RIDGE / 2 * (step @ step)
        return loss, (np.exp(log_proba) @ weight - target) * unit / target.min() + _RIDGE * step

    step = minimize(loss_and_gradient, np.zeros(len(target)), jac=True, method="L-BFGS-B").x
    intercept = np.zeros(len(logits))
    intercept[present] = step * unit - np.mean(step * unit)
    return intercept
