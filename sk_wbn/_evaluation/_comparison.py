"""The result of a comparison, and the forms in which it can be shown."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import stats
from sklearn.metrics import average_precision_score, precision_recall_curve

from sk_wbn._utils._arrays import Floats
from sk_wbn._utils._display import Tabular, axes_or_new, literal, optional, pyplot

FIT_TIME = "fit time"


class Ranking(NamedTuple):
    """One method's scores for the rarest class over all test rows, and which it flagged."""

    score: Floats
    flagged: NDArray[np.bool_]
    is_ours: bool


class Comparison(Tabular):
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
        self._curves: dict[str, Ranking] = {}
        self._lower_is_better = {FIT_TIME}
        self._titles: dict[str, str] = {}
        self._legend: list[str] = []
        self._overlap: float | None = None
        """The test rows over the training rows. Old formats: None, for that of plain folds."""

    def differences(self, baseline: str | None = None) -> Any:
        """Return each method's mean difference from one of them, paired over the folds.

        The folds share training rows, so their scores vary less than those of new tables would.
        The 95% interval allows for that, as Nadeau and Bengio (2003) propose.

        Parameters
        ----------
        baseline : str, default=None
            The method to subtract. None is the first one in ``scores``.

        Returns
        -------
        pandas.DataFrame
            The columns are ``method``, ``metric``, ``difference``, ``low`` and ``high``. One split
            gives no interval, and so NaN.
        """
        methods = list(self._require_scores())
        baseline = methods[0] if baseline is None else baseline
        if baseline not in methods:
            raise ValueError(f"baseline={baseline!r} has no scores. Choose among {methods}.")
        rows = [
            (method, metric, *self._difference(method, baseline, metric))
            for method in methods
            for metric in self.scores[method]
            if method != baseline
        ]
        columns = ["method", "metric", "difference", "low", "high"]
        return optional("pandas", "differences").DataFrame(rows, columns=columns)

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
        return _plot_scores(self._titled(self._require_scores()))

    def plot_precision_recall(self, ax: Any = None) -> Any:
        """Plot the rarest class's curves, in ``ax`` or a new figure. Return the figure.

        They are from all test folds together. A dot marks what ``predict`` gives.
        """
        self._require_scores()
        return _plot_precision_recall(
            self._titled(self._curves), self._is_rarest, self._rarest_label, ax
        )

    def _require_scores(self) -> dict[str, dict[str, NDArray[np.float64]]]:
        if not self.scores:
            raise ValueError(f"There is nothing to show, as every method failed:\n{self}")
        return self.scores

    def _titled(self, by_method: Mapping[str, Any]) -> dict[str, Any]:
        return {self._titles.get(method, method): value for method, value in by_method.items()}

    def _difference(self, method: str, baseline: str, metric: str) -> tuple[float, float, float]:
        gaps = self.scores[method][metric] - self.scores[baseline][metric]
        mean, std = mean_and_std(gaps)
        dof = max(1, int(np.count_nonzero(~np.isnan(gaps))) - 1)
        variance = std**2 * (dof + 1) / dof * (1 / (dof + 1) + (self._overlap or 1 / dof))
        reach = stats.t.ppf(0.975, dof) * np.sqrt(variance)
        return mean, mean - reach, mean + reach

    def _records(self) -> list[dict[str, Any]]:
        return [{"method": title, **scores} for title, scores in self._titled(self.scores).items()]

    def _cell(self, key: str, value: Any) -> str:
        if isinstance(value, str):
            return value
        mean, std = mean_and_std(value)
        if key == FIT_TIME:
            return f"{mean:.2f}"
        return f"{mean:.3f}" if np.isnan(std) else f"{mean:.3f}±{std:.3f}"

    def _verdict(self, metric: str) -> str:
        """Name the best method, and those that the folds cannot tell from it."""
        means = {name: mean_and_std(scores[metric])[0] for name, scores in self.scores.items()}
        means = {name: mean for name, mean in means.items() if not np.isnan(mean)}
        lowest_first = metric in self._lower_is_better
        if len(means) < 2:
            return ""
        best, *others = sorted(means, key=means.__getitem__, reverse=not lowest_first)
        gaps = {name: self._difference(name, best, metric) for name in others}
        level = self._titled(
            {name: 0 for name, (_, low, high) in gaps.items() if not low * high > 0}
        )
        names = "any of the others" if len(level) == len(others) else ", ".join(level)
        rest = f"and cannot be told from {names}" if level else "by more than chance"
        return f"{metric}: {self._titles.get(best, best)} leads, {rest}."

    def _notes(self) -> list[str]:
        metrics = [metric for metric in next(iter(self.scores.values()), {}) if metric != FIT_TIME]
        notes = [*filter(None, map(self._verdict, metrics))]
        if metrics:
            notes.append("Mean ± standard deviation over the folds, and seconds for a fit.")
        notes += self._legend
        if "log loss" in metrics:
            notes.append('Balancing raises log loss; prior="observed" undoes that for WBN models.')
        return notes + [f"{method} failed {reason}" for method, reason in self.failures.items()]

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Old formats: their pickles lack some attributes, and the first has no flagged rows.
        Comparison.__init__(self, state["_rarest_label"], state["_is_rarest"])
        self._lower_is_better.add("log loss")
        for name, score in state.pop("_rankings", {}).items():
            self._curves[name] = Ranking(score, np.zeros(len(score), bool), False)
        vars(self).update(state)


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
    """Summarize a metric over the folds in which it is defined. One fold has no spread."""
    defined = folds[~np.isnan(folds)]
    mean = float(defined.mean()) if len(defined) else np.nan
    return mean, float(defined.std()) if len(defined) > 1 else np.nan
