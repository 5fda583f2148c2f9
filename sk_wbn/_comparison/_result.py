"""The result of a comparison, and the forms in which it can be shown."""

import html
import math
import textwrap
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from sklearn.metrics import average_precision_score, precision_recall_curve
from tabulate import tabulate

from sk_wbn._utils._arrays import Floats
from sk_wbn._utils._display import axes_or_new, literal, optional, pyplot

FIT_TIME = "fit time"

_WIDTH = 100  # Budget: the characters of a printed line.
_CELL = 7  # Budget: and of a heading's.


class Ranking(NamedTuple):
    """One method's scores for the rarest class over all test rows, and which it flagged."""

    score: Floats
    flagged: NDArray[np.bool_]
    is_ours: bool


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
        self._curves: dict[str, Ranking] = {}
        self._lower_is_better = {FIT_TIME}
        self._has_resamplers = False
        self._same_inputs = False
        self._texts: list[Any] = []

    def to_frame(self) -> Any:
        """Return a pandas DataFrame with a row for each method.

        Each metric has a column for its mean over the folds, and one ending in ``" std"``.
        A failed method has NaN there, and its reason under ``"failure"``.
        """
        pandas = optional("pandas", "to_frame")
        rows: dict[str, dict[str, Any]] = {method: {} for method in self.scores}
        for method, scores in self.scores.items():
            for metric, folds in scores.items():
                rows[method][metric], rows[method][f"{metric} std"] = mean_and_std(folds)
        rows |= {method: {"failure": reason} for method, reason in self.failures.items()}
        return pandas.DataFrame(rows.values(), index=pandas.Index(rows, name="method"))

    def plot_scores(self) -> Any:
        """Plot each metric's mean and standard deviation, and return the matplotlib Figure."""
        return _plot_scores(self._require_scores())

    def plot_precision_recall(self, ax: Any = None) -> Any:
        """Plot the rarest class's precision-recall curves, from all test folds together.

        The legend gives each curve's average precision, and a dot marks what ``predict`` gives.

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
        return _plot_precision_recall(self._curves, self._is_rarest, self._rarest_label, ax)

    def _require_scores(self) -> dict[str, dict[str, NDArray[np.float64]]]:
        if not self.scores:
            raise ValueError(f"There is nothing to plot, as every method failed:\n{self}")
        return self.scores

    def _cells(self) -> dict[str, list[str]]:
        """Return each metric's column as text, with its best mean marked."""
        columns = {}
        for metric in next(iter(self.scores.values()), {}):
            found = [mean_and_std(scores[metric]) for scores in self.scores.values()]
            means = [mean for mean, _ in found if not np.isnan(mean)]
            best = (min if metric in self._lower_is_better else max)(means, default=None)
            cell = "{0:.2f}{2}" if metric == FIT_TIME else "{0:.3f}±{1:.3f}{2}"
            columns[metric] = [cell.format(m, std, "*" if m == best else "") for m, std in found]
        return columns

    def _table(self, columns: dict[str, list[str]], style: str) -> str:
        # The "html" style escapes every cell.
        table = zip(self.scores, *columns.values(), strict=True)
        return str(tabulate(table, ["method", *columns], style, disable_numparse=True))

    def _notes(self) -> list[str]:
        metrics = list(next(iter(self.scores.values()), {}))
        highest = ", ".join(metric for metric in metrics if metric not in self._lower_is_better)
        lowest = ", ".join(metric for metric in metrics if metric in self._lower_is_better)
        notes = []
        if metrics:
            notes.append(
                "Mean ± standard deviation over the folds. Fit time is the mean, in seconds."
            )
            notes.append(f"* is the highest {highest}, or the lowest {lowest}.")
        if self._has_resamplers:
            notes.append("Each resampler feeds an MLP, scikit-learn's MLPClassifier.")
        if self._same_inputs:
            notes.append("The standard peers get their inputs from a TableEncoder.")
        elif self._texts:
            notes.append(f"Of the standard methods, only ours reads the words in {self._texts}.")
        if self._n_incomplete:
            notes.append(
                f"{self._n_incomplete} test folds lack a class, so use fewer folds. The standard "
                "metrics cover the classes present; but for log loss, they skip a fold with one."
            )
        if any("log loss" in scores for scores in self.scores.values()):
            notes.append('Balancing raises log loss; prior="observed" undoes that for WBN models.')
        return notes + [f"{method} failed {reason}" for method, reason in self.failures.items()]

    def __repr__(self) -> str:
        tables: list[str] = []
        columns: dict[str, list[str]] = {}
        for metric, cells in self._cells().items():  # What does not fit goes into a further table.
            latest = {textwrap.fill(metric, _CELL, break_long_words=False): cells}
            if (
                columns
                and max(map(len, self._table(columns | latest, "simple").split("\n"))) > _WIDTH
            ):
                tables = [*tables, self._table(columns, "simple")]
                columns = {}
            columns |= latest
        tables += [self._table(columns, "simple")] if columns else []
        notes = "\n".join(textwrap.fill(note, _WIDTH) for note in self._notes())
        return "\n\n".join([*tables, notes])

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Old formats: their pickles lack some attributes, and the first has no flagged rows.
        Comparison.__init__(self, state["_rarest_label"], state["_is_rarest"])
        self._lower_is_better.add("log loss")
        for name, score in state.pop("_rankings", {}).items():
            self._curves[name] = Ranking(score, np.zeros(len(score), bool), False)
        vars(self).update(state)

    def _repr_html_(self) -> str:
        table = self._table(self._cells(), "html") if self.scores else ""
        return table + "".join(f"<p>{html.escape(note)}</p>" for note in self._notes())


def _plot_scores(scores: Mapping[str, Mapping[str, Floats]]) -> Any:
    """Draw a panel for each metric, with a row for each method."""
    metrics = list(next(iter(scores.values())))
    n_columns = min(3, len(metrics))
    n_rows = math.ceil(len(metrics) / n_columns)
    size = (2 + 2.7 * n_columns, n_rows * (0.8 + 0.25 * len(scores)))
    figure, panels = pyplot().subplots(
        n_rows, n_columns, figsize=size, sharey=True, squeeze=False, layout="constrained"
    )
    for axes, metric in zip(panels.flat, metrics, strict=False):
        for row, by_metric in enumerate(scores.values()):
            mean, std = mean_and_std(by_metric[metric])
            axes.errorbar(mean, row, xerr=std, fmt="o", color=f"C{row}")
        axes.set_xlabel(literal(metric))
        axes.grid(alpha=0.3)
    for axes in panels.flat[len(metrics) :]:
        axes.set_visible(False)
    panels[0, 0].set_yticks(range(len(scores)), [literal(method) for method in scores])
    panels[0, 0].set_ylim(len(scores) - 0.5, -0.5)
    return figure


def _plot_precision_recall(
    rankings: Mapping[str, Ranking], positive: NDArray[np.bool_], label: Any, axes: Any
) -> Any:
    """Draw a curve for each method, with a dot where it decides, above the precision of chance."""
    axes = axes_or_new(axes, (9, 4.5))
    lines = []
    names = []
    for position, (name, (score, flagged, is_ours)) in enumerate(rankings.items()):
        precision, recall, _ = precision_recall_curve(positive, score)
        style = {"color": f"C{position}", "zorder": 4 if is_ours else 2}
        weight = {"linewidth": 2.4} if is_ours else {"linewidth": 1, "alpha": 0.6}
        lines += axes.plot(recall, precision, drawstyle="steps-post", **style, **weight)
        names.append(f"{literal(name)} (AP {average_precision_score(positive, score):.3f})")
        if flagged.any():
            point = flagged[positive].mean(), positive[flagged].mean()
            style["zorder"] = 5 if is_ours else 3
            axes.scatter(*point, s=70 if is_ours else 35, edgecolors="black", **style)
    lines.append(axes.axhline(positive.mean(), color="grey", linestyle=":"))
    axes.legend(lines, [*names, "chance"], loc="upper left", bbox_to_anchor=(1, 1))
    title = literal(f"Class {label!r}, over all test folds. A dot is what predict gives.")
    axes.set(xlabel="recall", ylabel="precision", title=title, ylim=(0, 1.02))
    return axes.figure


def mean_and_std(folds: Floats) -> tuple[float, float]:
    """Summarize a metric over the folds in which it is defined."""
    defined = folds[~np.isnan(folds)]
    return (float(defined.mean()), float(defined.std())) if len(defined) else (np.nan, np.nan)
