"""Draw a comparison with matplotlib, which is optional."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.metrics import precision_recall_curve

from sk_wbn._comparison._metrics import mean_and_std
from sk_wbn._weighting import Floats


def _pyplot() -> Any:
    try:
        import matplotlib.pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib. Run: pip install matplotlib") from error
    return matplotlib.pyplot


def _literal(name: Any) -> str:
    """Keep matplotlib from reading a name as mathematics."""
    return str(name).replace("$", r"\$")


def plot_scores(scores: Mapping[str, Mapping[str, Floats]]) -> Any:
    """Draw a panel for each metric, with a row for each method."""
    metrics = list(next(iter(scores.values())))
    n_columns = min(3, len(metrics))
    n_rows = math.ceil(len(metrics) / n_columns)
    size = (2 + 2.7 * n_columns, n_rows * (0.8 + 0.25 * len(scores)))
    figure, panels = _pyplot().subplots(
        n_rows, n_columns, figsize=size, sharey=True, squeeze=False, layout="constrained"
    )
    for axes, metric in zip(panels.flat, metrics, strict=False):
        for row, by_metric in enumerate(scores.values()):
            mean, std = mean_and_std(by_metric[metric])
            axes.errorbar(mean, row, xerr=std, fmt="o", color=f"C{row}")
        axes.set_xlabel(_literal(metric))
        axes.grid(alpha=0.3)
    for axes in panels.flat[len(metrics) :]:
        axes.set_visible(False)
    panels[0, 0].set_yticks(range(len(scores)), [_literal(method) for method in scores])
    panels[0, 0].set_ylim(len(scores) - 0.5, -0.5)
    return figure


def plot_precision_recall(
    rankings: Mapping[str, Floats], positive: NDArray[np.bool_], label: Any, axes: Any
) -> Any:
    """Draw a curve for each method, above the precision of guessing."""
    axes = axes or _pyplot().subplots(figsize=(8, 4.5), layout="constrained")[1]
    lines = []
    for ranking in rankings.values():
        precision, recall, _ = precision_recall_curve(positive, ranking)
        lines += axes.plot(recall, precision, drawstyle="steps-post", linewidth=1.2)
    lines.append(axes.axhline(positive.mean(), color="grey", linestyle=":"))
    axes.legend(
        lines, [*map(_literal, rankings), "chance"], loc="upper left", bbox_to_anchor=(1, 1)
    )
    axes.set(
        xlabel="recall", ylabel="precision", title=_literal(f"Class {label!r}"), ylim=(0, 1.02)
    )
    return axes.figure
