"""The result of `drift`, and the forms in which it can be shown."""

from typing import Any

import numpy as np

from sk_wbn._columns import Table
from sk_wbn._ensemble import TrainedEnsemble
from sk_wbn._inspection._histogram import ColumnSample
from sk_wbn._inspection._importance import Background
from sk_wbn._inspection._profile import DriftProfile, explained_rows
from sk_wbn._utils._arrays import dense
from sk_wbn._utils._display import Tabular, axes_or_new, literal

_COMPARED_ROWS = 50_000  # Budget.
_PLOTTED_COLUMNS = 12  # Budget.
_LEAST_DISTANCE = 0.02  # Tuned: a column with a smaller stability index has not drifted.
_SIGNIFICANCE = 1e-3  # Tuned: the chance of a false alarm in any column.


class Drift(Tabular):
    """How new rows differ from the training rows. Print it, or call ``to_frame`` or ``plot``.

    The arrays have an entry for each column. Those that have drifted come first, in order of
    their effect. A column that is ignored, or not among the 256 most important, has NaN.

    Attributes
    ----------
    column : list
        The names, or the positions if there are none.
    drifted : ndarray of shape (n_features,)
        Whether the column's distribution has changed by more than chance.
    distance : ndarray of shape (n_features,)
        Its population stability index. By the usual rule, 0.1 is moderate and 0.25 is large.
    effect : ndarray of shape (n_features,)
        How far its contributions to the log-odds have moved on average, up or down. It is zero
        for a column that has not drifted. Of several rare classes, the most affected counts.
    mean_change : ndarray of shape (n_features,)
        The change in its mean contribution to the log-odds of ``pos_label_``, or of the rarest
        of more than two classes.
    risk_then, risk_now : float
        The mean probability of that class under ``prior``, in training and in these rows.
    flagged_then, flagged_now : float
        The share of rows for which ``predict`` gives that class.
    """

    def __init__(
        self,
        profile: DriftProfile,
        ensemble: TrainedEnsemble,
        background: Background,
        table: Table,
        names: list[Any],
        label: Any,
        rates: list[tuple[float, float]],
    ) -> None:
        rows = np.random.default_rng(0).permutation(table.n_rows)
        distance, p_value, effect, change = np.full((4, len(names)), np.nan)
        counted = np.sort(rows[:_COMPARED_ROWS])
        cells = ColumnSample.of(table, profile.columns, counted, np.ones(len(counted)))
        for histogram in profile.histograms:
            i = histogram.column
            found = histogram.compare(cells)
            distance[i] = np.fmax(distance[i], found[0])
            p_value[i] = np.fmin(p_value[i], found[1])
        drifted = (distance > _LEAST_DISTANCE) & (p_value * len(profile.histograms) < _SIGNIFICANCE)

        explained = rows[: 4 * explained_rows(ensemble, table)]  # There is more time than in a fit.
        x = dense(ensemble.encoder.encode(table, explained))
        now, _ = profile.effects_in(ensemble, background, table, explained, x)
        moves = ensemble.slope * (now - profile.effects)
        effect[profile.columns] = np.abs(moves).mean(axis=0).max(axis=0)
        change[profile.columns] = moves[:, 0].mean(axis=0)
        effect, change = np.where(drifted, [effect, change], 0 * distance)

        order = np.lexsort((p_value, -effect, ~drifted))
        self.column = [names[i] for i in order]
        self.drifted = drifted[order]
        self.distance = distance[order]
        self.effect = effect[order]
        self.mean_change = change[order]
        (self.risk_then, self.flagged_then), (self.risk_now, self.flagged_now) = rates
        self._label = label
        self._n_rows = (table.n_rows, profile.n_rows)

    def plot(self, ax: Any = None) -> Any:
        """Plot the effects of the first columns, each marked with its distance.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure drawn in.
        """
        shown = [row for row in self._records()[:_PLOTTED_COLUMNS] if not np.isnan(row["distance"])]
        ax = axes_or_new(ax, (7.5, 1.4 + 0.28 * len(shown)))
        bars = ax.barh(range(len(shown)), [row["effect"] for row in shown], color="C3")
        marks = [f"PSI {row['distance']:.2f}" if row["drifted"] else "no drift" for row in shown]
        ax.bar_label(bars, marks, padding=4)
        ax.set_yticks(range(len(shown)), [literal(row["column"]) for row in shown])
        reach = 1.25 * max([0.1, *(row["effect"] for row in shown)])
        ax.set(xlabel="effect on the log-odds", xlim=(0, reach), ylim=(len(shown) - 0.4, -0.6))
        ax.set_title(literal(self._notes()[0]), fontsize="medium", wrap=True)
        return ax.figure

    def _records(self) -> list[dict[str, Any]]:
        keys = "drifted", "distance", "effect", "mean_change"
        rows = zip(self.column, *(getattr(self, key).tolist() for key in keys), strict=True)
        return [dict(zip(("column", *keys), row, strict=True)) for row in rows]

    def _notes(self) -> list[str]:
        return [
            f"Mean risk of {self._label!r}: {self.risk_then:.3f} then, {self.risk_now:.3f} now. "
            f"Flagged: {self.flagged_then:.1%} then, {self.flagged_now:.1%} now.",
            f"{self.drifted.sum() or 'None'} of {len(self.column):,} columns drifted, in "
            f"{self._n_rows[0]:,} rows against {self._n_rows[1]:,} training rows.",
        ]
