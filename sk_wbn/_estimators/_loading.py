"""Open a stored estimator."""

import os
from typing import Any

from sk_wbn._estimators._protocols import TableEstimatorMixin
from sk_wbn._persistence._storing import load_kind_of


def load(path: str | os.PathLike[str]) -> Any:
    """Read a model that ``estimator.save(path)`` wrote. No code from the file is run.

    Parameters
    ----------
    path : str or path-like
        The file.

    Returns
    -------
    WBNMLPClassifier, WBNMLPClassifierCV or WBNMLPRegressor
        The fitted estimator, on the CPU if its own device is absent.

    Raises
    ------
    ValueError
        If the file is truncated, is not a model, or comes from a newer release.

    Examples
    --------
    >>> import sk_wbn
    >>> model = sk_wbn.WBNMLPClassifier().fit([[0], [1], [8], [9]], ["a", "a", "b", "b"])
    >>> model.save("model.wbn")
    >>> sk_wbn.load("model.wbn").classes_.tolist()
    ['a', 'b']
    """
    return load_kind_of(TableEstimatorMixin, path)
