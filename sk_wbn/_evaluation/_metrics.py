"""The metrics of one class against the rest, with 95% intervals, in any part of the rows."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import stats
from sklearn.metrics import average_precision_score, roc_auc_score

from sk_wbn._decision import wilson_interval
from sk_wbn._utils._arrays import Floats, Index

_N_RESAMPLES = 500  # Budget.
# Budget: more rows or groups are pooled at random, which leaves the variance of a sum as it is.
_N_POOLS = 1000
_N_CUTS = 128  # Budget: the scores at which a resampled curve is known.
_RARE_ROWS_PER_BIN = 15  # Tuned: of the calibration table.
_MOST_BINS = 10  # Budget: likewise.


class Estimate(NamedTuple):
    """NaN stands for what the rows cannot tell."""

    value: float = np.nan
    low: float = np.nan
    high: float = np.nan


class Bootstrap:
    """Resamples of the rows, or of whole groups, as the times that each pool of them is drawn."""

    def __init__(self, weight: Floats, group: NDArray[np.intp] | None, seed: int) -> None:
        rng = np.random.default_rng(seed)
        self.weight = weight / weight.max()
        self.group = group
        unit = np.arange(len(weight)) if group is None else group
        n_pools = min(_N_POOLS, unit.max() + 1)
        self.pool = rng.permutation(unit.max() + 1)[unit] % n_pools
        self._draws = rng.multinomial(n_pools, np.full(n_pools, 1 / n_pools), _N_RESAMPLES)

    def sums(self, rows: Index, values: Any, bins: Any = 0, n_bins: int = 1) -> NDArray[Any]:
        """Return (resamples, bins): the weighted sum of these rows' ``values`` in each bin."""
        size = self._draws.shape[1] * n_bins
        sums = np.bincount(self.pool[rows] * n_bins + bins, self.weight[rows] * values, size)
        return self._draws @ sums.reshape(-1, n_bins)

    def mean(self, rows: Index, values: Floats) -> Estimate:
        """Estimate the mean of these rows' ``values``, with a percentile interval."""
        means = self.sums(rows, values) / self.sums(rows, 1)
        low, high = np.nanquantile(means, [0.025, 0.975])
        return Estimate(np.average(values, weights=self.weight[rows]), low, high)

    def rate(self, rows: NDArray[np.intp], hits: NDArray[np.bool_]) -> Estimate:
        """Estimate the share of these rows that are ``hits``, with Wilson's interval."""
        if not len(rows):
            return Estimate()
        share = np.average(hits, weights=self.weight[rows])
        if self.group is None:
            return _wilson(share, _kish(self.weight[rows]))
        return self.share(rows, share, self.sums(rows, hits) / self.sums(rows, 1))

    def share(self, rows: NDArray[np.intp], value: float, resampled: Floats) -> Estimate:
        """Give Wilson's interval for a sample of the size that would vary as much.

        Percentiles are too narrow with few rare ``rows``, and have no width at 0 or 1.
        """
        totals = np.bincount(self.pool[rows], self.weight[rows])
        size = _kish(totals)
        if 0 < value < 1 and size > 1 and (variance := np.nanvar(resampled)) > 1e-20:
            n_pools = np.count_nonzero(totals)  # From few, the variance is itself uncertain.
            caution = (stats.t.ppf(0.975, n_pools - 1) / 1.96) ** 2 * n_pools / (n_pools - 1)
            size = max(1, value * (1 - value) / variance / caution)
        return _wilson(value, size)


def _kish(weight: NDArray[Any]) -> float:
    return float(weight.sum() ** 2 / (weight**2).sum())


def _wilson(share: float, size: float) -> Estimate:
    return Estimate(float(share), *map(float, wilson_interval(share, size)))


class OneClass:
    """Which rows are of one class, and what the model made of them."""

    def __init__(
        self,
        bootstrap: Bootstrap,
        actual: NDArray[np.bool_],
        flagged: NDArray[np.bool_],
        score: NDArray[np.floating],
        risk: NDArray[np.floating],
    ) -> None:
        self.bootstrap = bootstrap
        self.actual = actual
        self.flagged = flagged
        self.score = score
        tiny = np.finfo(risk.dtype).eps  # As scikit-learn's log loss has it.
        self.risk = risk.astype(np.float64).clip(tiny, 1 - tiny)
        rare = np.sort(-score[actual])
        cuts = np.unique(rare[:: 1 + len(rare) // _N_CUTS])
        # From the highest score down. A cut has a step of its own, so that ties stay ties.
        self.step = cuts.searchsorted(-score) + cuts.searchsorted(-score, "right")
        self.n_steps = 2 * len(cuts) + 1

    @np.errstate(divide="ignore", invalid="ignore")
    def metrics(self, rows: NDArray[np.intp]) -> dict[str, Estimate]:
        """Estimate every metric on these rows."""
        mean = self.bootstrap.mean
        rate = self.bootstrap.rate
        actual = self.actual[rows]
        flagged = self.flagged[rows]
        risk = self.risk[rows]
        recall = rate(rows[actual], flagged[actual])
        fpr = rate(rows[~actual], flagged[~actual])
        # Two independent intervals add up as their squares do (Zou and Donner, 2008).
        balanced = (recall.value + 1 - fpr.value) / 2
        below = np.hypot(recall.value - recall.low, fpr.high - fpr.value) / 2
        above = np.hypot(recall.high - recall.value, fpr.value - fpr.low) / 2
        average_precision, auc = self._ranking(rows)
        return {
            "average precision": average_precision,
            "base rate": rate(rows, actual),
            "mean risk": mean(rows, risk),
            "AUC": auc,
            "log loss": mean(rows, -np.log(np.where(actual, risk, 1 - risk))),
            "Brier score": mean(rows, (risk - actual) ** 2),
            "recall": recall,
            "precision": rate(rows[flagged], actual[flagged]),
            "flagged share": rate(rows, flagged),
            "false-positive rate": fpr,
            "balanced accuracy": Estimate(balanced, balanced - below, balanced + above),
        }

    def _ranking(self, rows: NDArray[np.intp]) -> tuple[Estimate, Estimate]:
        """Estimate the average precision and the AUC."""
        bootstrap = self.bootstrap
        rare = rows[self.actual[rows]]
        common = rows[~self.actual[rows]]
        if not (len(rare) and len(common)):
            return Estimate(), Estimate()
        hits, alarms = (bootstrap.sums(r, 1, self.step[r], self.n_steps) for r in (rare, common))
        precision = np.nan_to_num(hits.cumsum(axis=1) / (hits + alarms).cumsum(axis=1))
        average_precision, auc = (
            bootstrap.share(
                min(rare, common, key=len),
                metric(self.actual[rows], self.score[rows], sample_weight=bootstrap.weight[rows]),
                (hits * by_step).sum(axis=1) / hits.sum(axis=1),
            )
            for metric, by_step in [
                (average_precision_score, precision),
                (roc_auc_score, share_below(alarms)),
            ]
        )
        return average_precision, auc

    def curve(self) -> dict[str, Floats]:
        """Return the recall, precision and flagged share at each step."""
        weight = self.bootstrap.weight
        hits, flagged = (np.bincount(self.step, w).cumsum() for w in (weight * self.actual, weight))
        hits, flagged = hits[flagged > 0], flagged[flagged > 0]
        return {
            "recall": hits / hits[-1],
            "precision": hits / flagged,
            "flagged": flagged / flagged[-1],
        }

    @np.errstate(invalid="ignore")
    def calibration(self) -> list[dict[str, Any]]:
        """Compare risks with rates, in bins that each expect equally many rows of the class.

        Bins of equal width or size would leave nearly all of a rare class in one.
        """
        weight = self.bootstrap.weight
        n_bins = np.clip(self.actual.sum() // _RARE_ROWS_PER_BIN, 2, _MOST_BINS)
        order = self.risk.argsort()
        expected = (weight * self.risk)[order].cumsum()
        ends = expected.searchsorted(expected[-1] * np.arange(1, n_bins) / n_bins)
        bins = self.risk[order[ends]].searchsorted(self.risk)
        return [
            {
                "rows": len(rows),
                "mean risk": float(np.average(self.risk[rows], weights=weight[rows])),
                "observed": self.bootstrap.rate(rows, self.actual[rows]),
            }
            for k in range(n_bins)
            if len(rows := np.flatnonzero(bins == k))
        ]


def share_below(counts: NDArray[Any]) -> Floats:
    """Return the share of ``counts`` (..., steps) that scores below each step. Ties count half."""
    return 1 - (counts.cumsum(axis=-1) - counts / 2) / counts.sum(axis=-1, keepdims=True)
