"""The predictions for held-out rows, what each cut through them would flag, and their curve."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from sk_wbn._rows import LabelledData
from sk_wbn._utils._arrays import Floats
from sk_wbn._utils._display import Tabular, axes_or_new, literal

NEARLY_EVEN = 0.4  # Tuned: the smaller of two even classes. SMOTEENN and ADASYN leave no exact tie.
_N_KNOTS = 25  # Tuned: of the quantile map.
_ROWS_BEYOND_KNOTS = 5  # Tuned: the rows that lie beyond each outer knot.
_CURVE_POINTS = 200  # Budget.
_PRINTED_POINTS = 12  # Budget.


class Unavailable(ValueError, AttributeError):
    """The model lacks what was asked for. As with `NotFittedError`, `hasattr` sees that."""


@dataclass(frozen=True)
class HeldOut:
    """What is kept of each row of the table that was validated on."""

    logits: NDArray[np.float32]
    """Of shape (classes, rows), before the intercept. NaN for a row that no member held out."""

    y: NDArray[np.int16] | None = None
    """Old formats: None, as the labels were not stored."""

    weight: NDArray[np.float32] | None = None
    """None if all are equal."""

    is_training: bool = True
    """Whether the table is X, and not X_val."""

    quantile_map: Floats | None = field(default=None, metadata={"stored_as": "narrowing"})
    """The result of `quantile_map_of`, if single members gave the logits of two classes."""

    @classmethod
    def of(cls, logits: NDArray[np.float32], data: LabelledData, *, is_training: bool) -> "HeldOut":
        """Keep the labels and weights of ``data`` beside the logits of its table's rows."""
        y = np.zeros(logits.shape[1], dtype=np.int16)
        y[data.index] = data.y
        weight = None
        if np.ptp(data.sample_weight):
            # Only their ratios matter. Scaled and floored, they neither overflow nor become zero.
            weight = np.zeros(len(y), dtype=np.float32)
            weight[data.index] = (data.sample_weight / data.sample_weight.max()).clip(min=1e-30)
        return cls(logits, y, weight, is_training)

    @property
    def n_classes(self) -> int:
        """How many classes have a row that was held out."""
        assert self.y is not None
        return int(np.count_nonzero(np.bincount(self.y[~np.isnan(self.logits[0])])))

    def scored(self) -> tuple[Floats, NDArray[np.int16], Floats]:
        """Return the held-out rows' logits as the ensemble would give them, labels and weights."""
        assert self.y is not None
        rows = np.flatnonzero(~np.isnan(self.logits[0]))
        weight = np.ones(len(rows)) if self.weight is None else self.weight[rows].astype(float)
        logits = self.logits[:, rows].astype(np.float64)
        y = self.y[rows]
        if self.quantile_map is None:
            return logits, y, weight
        for k, (single, together) in enumerate(self.quantile_map):
            odds = logits[1, y == k] - logits[0, y == k]
            move = np.interp(odds, single, together - single)
            if 2 * len(odds) < len(y):  # A rare row that one member misses, the others miss too.
                move = move.clip(max=0) if k else move.clip(min=0)
            logits[1, y == k] += move
        return logits, y, weight


def quantile_map_of(odds: NDArray[np.floating], y: NDArray[np.int16]) -> NDArray[np.float64]:
    """Return (2 classes, 2, knots): quantiles of the log-odds (members, rows), and of their mean.

    A held-out row is scored by one member, whose noise puts more rows in the tails than the
    ensemble will. Moving each class from the first quantiles to the second undoes that.
    """
    knots = []
    for of_class in (odds[:, y == k] for k in (0, 1)):
        reach = np.log(max(2, of_class.shape[1] / _ROWS_BEYOND_KNOTS) - 1)
        shares = expit(np.linspace(-reach, reach, _N_KNOTS))
        knots.append(
            [np.nanquantile(of_class, shares), np.quantile(np.nanmean(of_class, axis=0), shares)]
        )
    return np.array(knots)


def is_nearly_even(sizes: NDArray[Any]) -> bool:
    """Tell whether there are two classes of about one size, as a sampler leaves them."""
    return len(sizes) == 2 and bool(sizes.min() >= NEARLY_EVEN * sizes.sum())


def wilson_interval(share: Any, size: Any) -> tuple[Floats, Floats]:
    """Return Wilson's 95% interval of a share in a sample of this size."""
    spare = 1.96**2 / size
    reach = np.sqrt(spare * share * (1 - share) + spare**2 / 4)
    low, high = ((share + spare / 2 + side * reach) / (1 + spare) for side in (-1, 1))
    return np.clip(low, 0, share), np.clip(high, share, 1)


class ThresholdSweep:
    """Every way to flag the rows whose log-odds of the ``positive`` class reach a cut.

    The arrays run from the highest cut, which flags nothing, to the lowest, which flags all.
    """

    def __init__(self, held_out: HeldOut, positive: int) -> None:
        logits, y, weight = held_out.scored()
        scores, group = np.unique(logits[1 - positive] - logits[positive], return_inverse=True)
        self.score = -scores
        self.cut = -np.concatenate([scores[:1] - 1, (scores[1:] + scores[:-1]) / 2, [np.inf]])

        def flagged(amount: NDArray[np.float64] | NDArray[np.bool_]) -> Floats:
            return np.append(0.0, np.cumsum(np.bincount(group, amount)))

        is_positive = y == positive
        hits = flagged(weight * is_positive)
        false_alarms = flagged(weight * ~is_positive)
        total = hits + false_alarms
        self.nearly_even = is_nearly_even(np.array([hits[-1], false_alarms[-1]]))
        self.n_hits = flagged(is_positive)
        self.n_flagged = flagged(np.ones(len(y)))
        with np.errstate(invalid="ignore"):
            self.rates = {
                "precision": hits / total,
                "recall": hits / hits[-1],
                "fpr": false_alarms / false_alarms[-1],
                "flagged": total / total[-1],
            }
            # Kish's effective sample sizes, behind precision and behind recall.
            self.sizes = {
                "precision": total**2 / flagged(weight**2),
                "recall": hits[-1] ** 2 / (weight[is_positive] ** 2).sum(),
            }

    def interval(self, rate: str) -> tuple[Floats, Floats]:
        """Return Wilson's 95% interval of the precision or the recall."""
        return wilson_interval(self.rates[rate], self.sizes[rate])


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

    def __init__(self, sweep: ThresholdSweep, offset: float, in_force: float, label: Any) -> None:
        threshold = expit(sweep.cut + offset)
        now = int((expit(sweep.score + offset) >= in_force).sum())
        threshold[now] = in_force
        by_recall = np.searchsorted(sweep.rates["recall"], np.linspace(0, 1, _CURVE_POINTS // 2))
        by_share = np.geomspace(1, len(threshold) - 1, _CURVE_POINTS // 2).round().astype(int)
        kept = np.setdiff1d([*by_recall, *by_share, now], [0])
        columns = {"threshold": threshold, **sweep.rates}
        for rate in ("precision", "recall"):
            columns[f"{rate}_low"], columns[f"{rate}_high"] = sweep.interval(rate)
        self._columns = {name: values[kept] for name, values in columns.items()}
        vars(self).update(self._columns)
        self._in_force = in_force
        self._label = label
        self._counts = int(sweep.n_flagged[-1]), int(sweep.n_hits[-1])

    def plot(self, ax: Any = None) -> Any:
        """Plot the rates against the threshold, in ``ax`` or a new figure. Return the figure."""
        ax = axes_or_new(ax, (7.5, 4))
        columns = self._columns
        names = {"fpr": "false-positive rate", "flagged": "share flagged"}
        for rate in ("precision", "recall", "fpr", "flagged"):
            (line,) = ax.plot(self.threshold, columns[rate], label=names.get(rate, rate))
            if rate not in names:
                low = columns[f"{rate}_low"]
                high = columns[f"{rate}_high"]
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
        even = np.searchsorted(self.recall, np.linspace(0, 1, _PRINTED_POINTS)[1:])
        shown = np.union1d(even, np.flatnonzero(self.threshold == self._in_force))
        marks = {self._in_force: " *"}
        spread = "{0:.2f} ({1:.2f} to {2:.2f})".format
        return [
            {
                "threshold": f"{row['threshold']:.3f}{marks.get(row['threshold'], '')}",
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
