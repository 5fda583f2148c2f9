"""Draw those of the manual's pictures that no example draws."""

from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

from benchmarks._runner import RESULTS, read_result
from sk_wbn import WBNMLPClassifier, compute_class_weights
from sk_wbn.nn import WeightedBatchNorm1d

COLORS = np.array(["C0", "C3"])


def boundaries(path: Path) -> None:
    """Show where the rare class is predicted as beta grows."""
    rng = np.random.default_rng(0)
    y = np.repeat([0, 1], [1500, 45])
    X = rng.normal(size=(len(y), 2)) * np.where(y, 0.7, 1)[:, None] + np.outer(y, [1.7, 1.0])
    grid = np.stack(np.meshgrid(np.linspace(-3.5, 4, 200), np.linspace(-3.5, 3.5, 200)))
    figure = Figure(figsize=(9, 3), layout="constrained")
    titles = {0: "beta=0: no weighting", 0.995: "beta=0.995", 1: "beta=1: the default"}
    for axes, (beta, title) in zip(figure.subplots(1, 3), titles.items(), strict=True):
        model = WBNMLPClassifier(beta=beta, random_state=0).fit(X, y)
        rare = model.predict_proba(grid.reshape(2, -1).T)[:, 1].reshape(grid.shape[1:])
        axes.contourf(*grid, rare, levels=[0.5, 1], colors="C3", alpha=0.15)
        axes.scatter(*X.T, c=COLORS[y], s=np.where(y, 14, 3), linewidths=0)
        axes.set(title=title, xticks=[], yticks=[], xlim=(-3.5, 4), ylim=(-3.5, 3.5))
    figure.savefig(path, dpi=130)


def normalization(path: Path) -> None:
    """Show one unit's signals in one batch, after BN and after WBN."""
    y = np.repeat([0, 1], [122, 6])
    signal = torch.tensor(np.random.default_rng(0).normal(4.0 * y))[:, None]
    weight = torch.tensor(compute_class_weights(y)[y])
    layer = WeightedBatchNorm1d(1, affine=False, track_running_stats=False)
    figure = Figure(figsize=(9, 2.7), layout="constrained")
    titles = {"BN centres on the common class": None, "WBN centres between the classes": weight}
    panels = figure.subplots(1, 2, sharey=True)
    for axes, (title, used) in zip(panels, titles.items(), strict=True):
        out = layer(signal, used)[:, 0].numpy()
        for k, label in enumerate(["122 common rows", "6 rare rows"]):
            share = (weight / weight.sum()).numpy()[y == k]
            bins = np.linspace(-3, 5, 25).tolist()
            axes.hist(out[y == k], bins, weights=share, color=COLORS[k], alpha=0.7, label=label)
        axes.axvline(0, color="black", linewidth=1)
        axes.set(title=title, xlabel="normalized signal")
    panels[0].set_ylabel("share of the loss's weight")
    panels[1].legend()
    figure.savefig(path, dpi=130)


def speed(path: Path) -> None:
    """Show what more networks gain and cost, beside boosting."""
    runs = read_result(RESULTS / "fits.csv")[1]
    means = runs.groupby("contender").mean(numeric_only=True).sort_values("seconds")
    means["seconds"] /= means.loc["LightGBM", "seconds"]
    peers = ["LightGBM", "CatBoost"]
    figure = Figure(figsize=(7, 3.4), layout="constrained")
    axes = figure.subplots()
    axes.plot(*means.drop(peers).to_numpy().T, "o-", label="WBNMLPClassifier, by n_estimators")
    axes.plot(*means.loc[peers].to_numpy().T, "s", color="C3")
    for name, point in means.iterrows():
        label = name.strip("`").removeprefix("n_estimators=").removeprefix("our ")
        axes.annotate(label, tuple(point), (5, -11), textcoords="offset points")
    axes.set(xscale="log", xlabel="total time, over LightGBM's", ylabel="mean average precision")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter("")
    axes.set_xticks([0.5, 1, 2, 5, 10])
    axes.margins(0.2)
    axes.legend(loc="lower right")
    figure.savefig(path, dpi=130)


def draw(folder: Path) -> None:
    """Write all three pictures."""
    for picture in (boundaries, normalization, speed):
        picture(folder / f"{picture.__name__}.png")
