"""What a model keeps of its training rows in order to notice drift, and gross changes."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from sk_wbn._columns import Table
from sk_wbn._data import LabelledData
from sk_wbn._decision import by_rarity
from sk_wbn._encoding import CrossFit
from sk_wbn._ensemble import TrainedEnsemble
from sk_wbn._inspection._histogram import ColumnSample, Histogram
from sk_wbn._inspection._importance import Background
from sk_wbn._utils._arrays import BLOCK_VALUES, Floats, blocks

_MOST_COLUMNS = 256  # Budget: those whose drift is measured.
_COUNTED_ROWS = 10_000  # Budget: for the histograms.
_EXPLAINED_ROWS = 500  # Budget: for the effects.
_MOST_CLASSES = 3  # Budget: the rare classes that have effects.
_KEPT_LOGITS = 2000  # Budget.
_FEWEST_PROFILED_ROWS = 50  # Tuned: a smaller chunk starts no profile.
_MEMORY = 500  # Tuned: the latest rows of a stream that the scores follow.
_N_QUANTILES = 16  # Frozen: of the stored effects.
_MOST_WATCHED = 32  # Budget: the numbers whose magnitudes every prediction checks.
_WATCHED_ROWS = 512  # Budget.
_LEAST_IMPORTANCE = 0.002  # Tuned: a less important column is not watched.
_FEWEST_WATCHED_ROWS = 50  # Tuned: nor is a smaller batch.
_FEWEST_VALUES = 20  # Tuned: nor a column with fewer values other than zero.
_LEAST_FACTOR = 8  # Tuned: a smaller change is not taken for another unit.
_MOSTLY_ZERO = 0.8  # Tuned: a column with this share of zeros may be zero in a whole batch.
_MANY_VALUES = 32  # Tuned: so may one of fewer values, such as an hour.


@dataclass(frozen=True)
class Magnitudes:
    """How large the values of the most important numbers were in training.

    They show a gross change in a batch at prediction: another unit, or a column of zeros.
    """

    numbers: NDArray[np.intp]
    """Their positions in `Table.numbers`."""

    logs: Floats
    """Of shape (5, numbers): the extremes and quartiles of log |x|, over x other than zero."""

    seldom_zero: NDArray[np.bool_]

    @classmethod
    def of(cls, part: LabelledData, importances: Floats) -> "Magnitudes":
        """Summarize these rows."""
        schema = part.table.schema
        weight = importances[schema.sources[schema.measures]]
        n_watched = _MOST_WATCHED if len(part) >= _FEWEST_WATCHED_ROWS else 0
        first = np.argsort(-weight, kind="stable")[:n_watched]
        numbers = schema.measures[first[weight[first] > _LEAST_IMPORTANCE]]
        numbers = numbers[[schema.kind(i).content != "date" for i in schema.sources[numbers]]]
        x = part.table.some_numbers(part.index, numbers)
        zeros = (x == 0).mean(axis=0)
        n_values = np.array([len(np.unique(v)) for v in x.T])
        return cls(
            numbers,
            _log_quartiles(x),
            (zeros == 0) | ((zeros < _MOSTLY_ZERO) & (n_values > _MANY_VALUES)),
        )

    def note_changes(self, table: Table) -> None:
        """Add to the table's notes."""
        if table.n_rows < _FEWEST_WATCHED_ROWS or not len(self.numbers):
            return
        x = table.some_numbers(slice(None, None, 1 + table.n_rows // _WATCHED_ROWS), self.numbers)
        low, first, middle, third, high = self.logs
        now = _log_quartiles(x)
        move = now[2] - middle
        spread = third - first
        # A new unit keeps the spread of the logarithms, which choosing large rows would narrow.
        kept = np.abs(now[3] - now[1] - spread) < 0.1 + 0.45 * spread
        far = np.abs(move) > np.maximum(np.log(_LEAST_FACTOR), spread)
        for i in np.flatnonzero(far & (kept | (now[2] < low) | (now[2] > high))):
            factor = float(f"{np.exp(move[i]):.1g}")
            table.notes.append((
                table.names[self.numbers[i]],
                f"its values are about {factor:,g} times those in training. If its unit "
                "has changed, convert it back. A classifier's drift(X) shows the effect.",
            ))  # fmt: skip
        for i in np.flatnonzero(
            self.seldom_zero & (x == 0).any(axis=0) & ~np.nan_to_num(x).any(axis=0)
        ):
            table.notes.append((
                table.names[self.numbers[i]],
                "it is zero in all rows, as it seldom was in training. If zero stands for no "
                "value, pass missing values instead.",
            ))  # fmt: skip


def _log_quartiles(x: Floats) -> Floats:
    """Return `Magnitudes.logs`, with NaN for a column that has too few values."""
    usable = np.isfinite(x) & (x != 0)
    ordered = np.sort(np.where(usable, np.abs(x), np.nan), axis=0)
    counts = usable.sum(axis=0)
    found = np.take_along_axis(ordered, np.outer(range(5), counts.clip(min=1) - 1) // 4, axis=0)
    return np.where(counts >= _FEWEST_VALUES, np.log(found), np.nan)


@dataclass(frozen=True)
class DriftProfile:
    """The distributions of the most important columns, of their effects, and of the scores."""

    columns: NDArray[np.intp]
    histograms: list[Histogram]
    magnitudes: Magnitudes
    n_rows: int
    classes: NDArray[np.intp]
    """The rarest few, and last the largest, against which effects are measured."""

    effects: NDArray[np.float32]
    """Of shape (quantiles, classes - 1, columns): the columns' contributions to those log-odds."""

    logits: NDArray[np.float32]
    """Of shape (classes, points): evenly spaced scores, out of fold where there are such."""

    @classmethod
    def of(
        cls,
        ensemble: TrainedEnsemble,
        background: Background,
        data: LabelledData,
        cross_fit: CrossFit | None,
    ) -> "DriftProfile":
        """Summarize ``data``, on which ``ensemble`` was trained."""
        columns = np.sort(np.argsort(-background.sensitivity, kind="stable")[:_MOST_COLUMNS])
        usual = data.unbiased
        rng = np.random.default_rng(0)
        n_rows = min(len(usual), _COUNTED_ROWS, BLOCK_VALUES // (4 * len(columns)))
        part = usual.subset(np.sort(rng.choice(len(usual), n_rows, replace=False)))
        cells = ColumnSample.of(part.table, columns, part.index, part.sample_weight)
        histograms = Histogram.all_of(cells, data)
        whole_rows = np.round(data.class_rows() * data.stands_for)
        order = by_rarity(whole_rows, data.class_counts())
        classes = np.append(order[:-1][:_MOST_CLASSES], order[-1])
        none = np.empty(0, "f4")
        magnitudes = Magnitudes.of(part, background.importances)
        profile = cls(columns, histograms, magnitudes, len(data), classes, none, none)
        return profile._with_scores(ensemble, background, data, cross_fit)

    @classmethod
    def after_chunk(
        cls,
        earlier: "DriftProfile | None",
        ensemble: TrainedEnsemble,
        background: Background,
        chunk: LabelledData,
        cross_fit: CrossFit | None,
    ) -> "DriftProfile | None":
        """Take in a stream's chunk. One that is larger than all before it sets the bins anew."""
        if len(chunk) >= _FEWEST_PROFILED_ROWS and (earlier is None or len(chunk) > earlier.n_rows):
            return cls.of(ensemble, background, chunk, cross_fit)
        return earlier and earlier._including(ensemble, background, chunk, cross_fit)

    def towards(self, positive: int) -> "DriftProfile":
        """Put this class first among the `classes`, if it is one of them."""
        if positive == self.classes[-1] and len(self.classes) == 2:
            return replace(self, classes=self.classes[::-1], effects=-self.effects[::-1])
        order = np.argsort(self.classes[:-1] != positive, kind="stable")
        classes = np.append(self.classes[order], self.classes[-1])
        return replace(self, classes=classes, effects=self.effects[:, order])

    def _including(
        self,
        ensemble: TrainedEnsemble,
        background: Background,
        chunk: LabelledData,
        cross_fit: CrossFit | None,
    ) -> "DriftProfile":
        histograms = self.histograms
        for rows in blocks(len(chunk), len(self.columns)):
            cells = ColumnSample.of(
                chunk.table, self.columns, chunk.index[rows], chunk.sample_weight[rows]
            )
            histograms = [histogram.including(cells) for histogram in histograms]
        grown = replace(self, histograms=histograms, n_rows=self.n_rows + len(chunk))
        latest = grown._with_scores(ensemble, background, chunk, cross_fit)
        # The networks change, so the scores follow the latest few hundred rows.
        rate = min(1.0, len(chunk) / _MEMORY)
        rng = np.random.default_rng(self.n_rows)
        n_points = self.logits.shape[1]
        new = latest.logits[:, rng.integers(latest.logits.shape[1], size=n_points)]
        logits = np.where(rng.random(n_points) < rate, new, self.logits)
        effects = self.effects + rate * (latest.effects - self.effects)
        return replace(grown, logits=logits, effects=effects)

    def effects_in(
        self,
        ensemble: TrainedEnsemble,
        background: Background,
        table: Table,
        index: NDArray[np.intp],
        x: NDArray[np.float32],
    ) -> tuple[Floats, Floats]:
        """Return `effects` and logits for the inputs ``x``, without `TrainedEnsemble.slope`."""
        encoder = ensemble.encoder
        folded = ensemble.folded(np.float32)
        typical = background.typical.mean(axis=0, keepdims=True)
        one_hot = (self.classes[:, None, None] == np.arange(len(ensemble.shift))).astype(np.float32)
        slopes = folded.multipliers(*map(folded.tensor, (x, typical, one_hot[:-1] - one_hot[-1])))
        shares = slopes.numpy(force=True) * (x - typical)
        found = np.empty((len(index), len(shares), len(self.columns)))
        for rows in blocks(len(index), 16 * table.schema.n_columns):
            for k, of_class in enumerate(shares):
                by_column = encoder.by_column(of_class[rows], table, index[rows], of_pair=0.5)
                found[rows, k] = by_column[:, self.columns]
        ordered = np.sort(found, axis=0)
        # Each quantile is the mean of its share of the rows, so that their mean is that of all.
        quantiles = ordered.repeat(_N_QUANTILES, axis=0).reshape(_N_QUANTILES, *ordered.shape)
        logits = folded(folded.tensor(x)).numpy(force=True).T
        return quantiles.mean(axis=1) / ensemble.slope, logits / ensemble.slope

    def _with_scores(
        self,
        ensemble: TrainedEnsemble,
        background: Background,
        data: LabelledData,
        cross_fit: CrossFit | None,
    ) -> "DriftProfile":
        rows = _evenly(data.sample_weight, explained_rows(ensemble, data.table))
        x = ensemble.encoder.encode_training_rows(data, rows, cross_fit)
        effects, logits = self.effects_in(ensemble, background, data.table, data.index[rows], x)
        if ensemble.held_out is not None and ensemble.held_out.n_classes > 1:
            logits, _, weight = ensemble.held_out.scored()
            order = np.argsort(logits[self.classes[0]] - logits[self.classes[-1]])
            logits = logits[:, order[_evenly(weight[order], _KEPT_LOGITS // len(logits))]]
        n_points = max(_FEWEST_PROFILED_ROWS, _KEPT_LOGITS // len(logits))
        logits = logits[:, np.arange(n_points) * logits.shape[1] // n_points]
        return replace(self, effects=effects.astype(np.float32), logits=logits.astype(np.float32))


def explained_rows(ensemble: TrainedEnsemble, table: Table) -> int:
    """Choose how many rows to measure effects on."""
    width = max(ensemble.encoder.width, table.schema.n_columns)
    return min(
        table.n_rows, _EXPLAINED_ROWS, max(_FEWEST_PROFILED_ROWS, BLOCK_VALUES // (4 * width))
    )


def _evenly(weight: Floats, size: int) -> NDArray[np.intp]:
    """Return positions that lie evenly along the total weight."""
    total = np.cumsum(weight)
    size = max(size, _FEWEST_PROFILED_ROWS)
    return np.searchsorted(total[:-1], (np.arange(size) + 0.5) / size * total[-1])
