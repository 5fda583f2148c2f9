"""Draw a comparison with matplotlib, which is optional."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from sklearn.metrics import average_precision_score, precision_recall_curve

from sk_wbn._comparison._metrics import mean_and_std
from sk_wbn._display import axes_or_new, literal, pyplot
from sk_wbn._weighting import Floats


class Ranking(NamedTuple):
    """One method's scores for the rarest class over all test rows, and which it flagged."""

    score: Floats
    flagged: NDArray[np.bool_]
    is_ours: bool


def plot_scores(scores: Mapping[str, Mapping[str, Floats]]) -> Any:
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


def plot_precision_recall(
    rankings: Mapping[str, Ranking], positive: NDArray[np.bool_], label: Any, axes: Any
) -> Any:
    """Draw a curve for each method, with a dot where it decides, above the precision of chance."""
    axes, lines, names = axes_or_new(axes, (9, 4.5)), [], []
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
