"""The result of a comparison, and the forms in which it can be shown."""

import html
from typing import Any

import numpy as np
from numpy.typing import NDArray
from tabulate import tabulate

from sk_wbn._comparison import _plots
from sk_wbn._comparison._metrics import mean_and_std

FIT_TIME = "fit time"


class Comparison:
    """What `compare_resamplers` found. Print it, or leave it last in a notebook cell.

    Attributes
    ----------
    scores : dict
        ``scores[method][metric]`` is an array with one value for each fold. The metric
        ``"fit time"`` is in seconds.
    failures : dict
        The reason for each method that failed in some fold. Such a method has no scores.
    """

    def __init__(self, rarest_label: Any, is_rarest: NDArray[np.bool_]) -> None:
        self.scores: dict[str, dict[str, NDArray[np.float64]]] = {}
        self.failures: dict[str, str] = {}
        self._rarest_label = rarest_label
        self._is_rarest = is_rarest
        self._n_incomplete = 0
        self._rankings: dict[str, NDArray[np.float64]] = {}

    def to_frame(self) -> Any:
        """Return a pandas DataFrame with a row for each method.

        Each metric has a column for its mean over the folds, and one ending in ``" std"``.
        A failed method has NaN there, and its reason under ``"failure"``.
        """
        try:
            import pandas
        except ImportError as error:
            raise ImportError("to_frame needs pandas. Install it, or read scores.") from error
        rows: dict[str, dict[str, Any]] = {method: {} for method in self.scores}
        for method, scores in self.scores.items():
            for metric, folds in scores.items():
                rows[method][metric], rows[method][f"{metric} std"] = mean_and_std(folds)
        rows |= {method: {"failure": reason} for method, reason in self.failures.items()}
        return pandas.DataFrame(rows.values(), index=pandas.Index(rows, name="method"))

    def plot_scores(self) -> Any:
        """Plot each metric's mean and standard deviation, and return the matplotlib Figure."""
        return _plots.plot_scores(self._require_scores())

    def plot_precision_recall(self, ax: Any = None) -> Any:
        """Plot the rarest class's precision-recall curves, from all test folds together.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure drawn in.
        """
        self._require_scores()
        return _plots.plot_precision_recall(self._rankings, self._is_rarest, self._rarest_label, ax)

    def _require_scores(self) -> dict[str, dict[str, NDArray[np.float64]]]:
        if not self.scores:
            raise ValueError(f"There is nothing to plot, as every method failed:\n{self}")
        return self.scores

    def _table(self, style: str) -> str:
        rows = [
            [method, *("{:.3f} ± {:.3f}".format(*mean_and_std(v)) for v in scores.values())]
            for method, scores in self.scores.items()
        ]
        headers = ["method", *next(iter(self.scores.values()), {})]
        # The "html" style escapes every cell.
        return str(tabulate(rows, headers, tablefmt=style, disable_numparse=True)) if rows else ""

    def _notes(self) -> list[str]:
        notes = ["Mean ± standard deviation over the folds. Times are in seconds."]
        if self._n_incomplete:
            notes.append(
                f"{self._n_incomplete} test folds lack a class, so use fewer folds. The standard "
                "metrics cover the classes present; but for log loss, they skip a fold with one."
            )
        if any("log loss" in scores for scores in self.scores.values()):
            notes.append('Balancing raises log loss; prior="observed" undoes that for WBN models.')
        return notes + [f"{method} failed {reason}" for method, reason in self.failures.items()]

    def __repr__(self) -> str:
        return "\n".join([self._table("simple"), "", *self._notes()])

    def _repr_html_(self) -> str:
        return self._table("html") + "".join(f"<p>{html.escape(n)}</p>" for n in self._notes())
