"""The trade between precision and recall on held-out rows, as a table and as a plot."""

from typing import Any

import numpy as np
from scipy.special import expit

from sk_wbn._decision._held_out import Cuts
from sk_wbn._display import Tabular, axes_or_new, literal

_POINTS, _SHOWN = 200, 12


class OperatingCurve(Tabular):
    """What each threshold gives on held-out rows. Print it, or call ``to_frame`` or ``plot``.

    Attributes
    ----------
    threshold : ndarray of shape (n_points,)
        Cuts on the positive class's ``predict_proba``, from the highest down. The one in force is
        among them, unless it flags nothing.
    precision, recall, fpr, flagged : ndarray of shape (n_points,)
        The rates at each; ``flagged`` is the share of all rows.
    precision_low, precision_high, recall_low, recall_high : ndarray of shape (n_points,)
        Wilson's 95% intervals.
    """

    threshold: Any
    precision: Any
    recall: Any
    fpr: Any
    flagged: Any

    def __init__(self, cuts: Cuts, offset: float, in_force: float, label: Any) -> None:
        threshold = expit(cuts.cut + offset)
        now = int((expit(cuts.score + offset) >= in_force).sum())
        threshold[now] = in_force
        by_recall = np.searchsorted(cuts.rates["recall"], np.linspace(0, 1, _POINTS // 2))
        by_share = np.geomspace(1, len(threshold) - 1, _POINTS // 2).round().astype(int)
        kept = np.setdiff1d([*by_recall, *by_share, now], [0])
        columns = {"threshold": threshold, **cuts.rates}
        for rate in ("precision", "recall"):
            columns[f"{rate}_low"], columns[f"{rate}_high"] = cuts.interval(rate)
        self._columns = {name: values[kept] for name, values in columns.items()}
        vars(self).update(self._columns)
        self._in_force, self._label = in_force, label
        self._counts = int(cuts.n_flagged[-1]), int(cuts.n_hits[-1])

    def plot(self, ax: Any = None) -> Any:
        """Plot the rates against the threshold, with their intervals.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure drawn in.
        """
        ax, columns = axes_or_new(ax, (7.5, 4)), self._columns
        names = {"fpr": "false-positive rate", "flagged": "share flagged"}
        for rate in ("precision", "recall", "fpr", "flagged"):
            (line,) = ax.plot(self.threshold, columns[rate], label=names.get(rate, rate))
            if rate not in names:
                low, high = columns[f"{rate}_low"], columns[f"{rate}_high"]
                ax.fill_between(self.threshold, low, high, color=line.get_color(), alpha=0.15, lw=0)
        ax.axvline(self._in_force, color="black", linestyle=":", label="threshold in force")
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
        xlabel = literal(f"threshold on the probability of {self._label!r}")
        ax.set(xlabel=xlabel, ylabel="on held-out rows", xlim=(0, 1), ylim=(0, 1.02))
        return ax.figure

    def _records(self) -> list[dict[str, Any]]:
        rows = np.column_stack(list(self._columns.values())).tolist()
        return [dict(zip(self._columns, row, strict=True)) for row in rows]

    def _shown(self) -> list[dict[str, Any]]:
        even = np.searchsorted(self.recall, np.linspace(0, 1, _SHOWN)[1:])
        shown = np.union1d(even, np.flatnonzero(self.threshold == self._in_force))
        spread = "{0:.2f} ({1:.2f} to {2:.2f})".format
        return [
            {
                "threshold": f"{row['threshold']:.3f}{' *' * (row['threshold'] == self._in_force)}",
                **{
                    rate: spread(row[rate], row[f"{rate}_low"], row[f"{rate}_high"])
                    for rate in ("precision", "recall")
                },
                "fpr": row["fpr"],
                "flagged": row["flagged"],
            }
            for row in map(self._records().__getitem__, shown)
        ]

    def _notes(self) -> list[str]:
        return [
            f"From {self._counts[0]:,} held-out rows, {self._counts[1]:,} of them {self._label!r}, "
            "with 95% intervals. * is in force."
        ]
