"""Drift: what a model keeps of its training rows, and how new rows are tested against that."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import chdtrc

from sk_wbn._decision import by_rarity
from sk_wbn._encoding import CrossFit
from sk_wbn._inspection._importance import Background
from sk_wbn._network import TrainedEnsemble
from sk_wbn._rows import LabelledData
from sk_wbn._table import DAY, Notes, Table, distances
from sk_wbn._utils._arrays import BLOCK_VALUES, Floats, blocks, dense
from sk_wbn._utils._display import Tabular, axes_or_new, literal

_SHARES = np.array([0.01, *np.arange(1, 10) / 10, 0.99])  # Tuned: the quantiles between bins.

_HEAVY_TIE = 0.02  # Tuned: a value with this share of the rows gets a bin of its own.
_FEWEST_EXPECTED = 3  # Tuned: the floor under a bin's expected count.
_LEVEL_BINS = 32  # Frozen: the bins that levels take turns in.
_N_SIGNS = 5  # Frozen: the components whose signs are a vector's level.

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

_COMPARED_ROWS = 50_000  # Budget.
_PLOTTED_COLUMNS = 12  # Budget.
_LEAST_DISTANCE = 0.02  # Tuned: a column with a smaller stability index has not drifted.
_SIGNIFICANCE = 1e-3  # Tuned: the chance of a false alarm in any column.


class ColumnSample(NamedTuple):
    """Some rows of some columns: by column, the numbers and the codes that are counted."""

    values: dict[int, Floats]
    codes: dict[int, NDArray[np.int32]]
    weight: Floats
    """It adds up to the effective number of rows."""

    @classmethod
    def of(
        cls, table: Table, columns: NDArray[np.intp], index: NDArray[np.intp], weight: Floats
    ) -> "ColumnSample":
        """Take a text's length for its number, and the time of day for the time, which moves on.

        A vector's number is its distance from the mean. Its level tells the signs of its first
        components.
        """
        schema = table.schema
        wanted = columns.tolist()
        measured = [i for i in wanted if schema.kind(i).n_numbers]
        numbers = table.some_numbers(index, schema.sources.searchsorted(measured))
        values = dict(zip(measured, numbers.T, strict=True))
        for column in table.texts.keys() & wanted:
            texts = table.texts[column].take(index)
            values[column] = np.fromiter(map(len, texts.distinct), np.float64)[texts.codes]
        if (time := schema.time) is not None and time in values:
            values[time] = values[time] % DAY * (schema.kind(time).content == "date")
        codes = {column: table.codes[column][index] for column in table.codes.keys() & wanted}
        for column in table.vectors.keys() & wanted:
            components = table.vectors[column][index]
            values[column] = distances(components)
            is_positive = components[:, :_N_SIGNS] > 0
            codes[column] = is_positive @ 2 ** np.arange(is_positive.shape[1], dtype=np.int32)
        weight = weight / weight.max()
        return cls(values, codes, weight * (weight.sum() / (weight @ weight)))


@dataclass(frozen=True)
class Histogram:
    """The last bin holds missing numbers, or more unseen levels than are to be expected."""

    column: int
    edges: Floats | None
    """None for levels, which take turns in the bins. So no bin is chosen by its count."""

    counts: Floats
    unseen: float = 0.0
    """The share of new rows that is expected to have a new level."""

    @classmethod
    def all_of(cls, cells: ColumnSample, data: LabelledData) -> list["Histogram"]:
        """Count ``cells``, which are a part of the training ``data``."""
        found = []
        for column, values in cells.values.items():
            ordered = np.sort(values[~np.isnan(values)])
            edges = ordered[(_SHARES * len(ordered)).astype(int)] if len(ordered) else ordered
            tied = ordered.searchsorted(edges, "right") - ordered.searchsorted(edges)
            above_ties = np.nextafter(edges[tied > _HEAVY_TIE * len(ordered)], np.inf)
            found.append(cls(column, np.union1d(edges, above_ties), np.zeros(1)))
        for column in cells.codes:
            unseen = 0.0
            if column in data.table.codes:
                levels = data.table.codes[column][data.index] + 1
                most = 2 if getattr(data.table.schema.kind(column), "lone", None) else 1
                alone = np.bincount(levels)[levels] <= most
                unseen = float(np.average(alone, weights=data.sample_weight))
            found.append(cls(column, None, np.zeros(1), unseen))
        return [histogram.including(cells) for histogram in found]

    def including(self, cells: ColumnSample) -> "Histogram":
        """Count these rows too."""
        return replace(self, counts=self.counts + self._count(cells))

    def compare(self, cells: ColumnSample) -> tuple[float, float]:
        """Return the population stability index, and the p-value of a chi-squared test."""
        both = np.array([self.counts, self._count(cells)])
        totals = both.sum(axis=1, keepdims=True)
        pooled = both.sum(axis=0) / both.sum()
        then, now = ((both + pooled) / (totals + 1))[:, pooled > 0]  # One row of smoothing.
        # A bin of very few rows would break the test, so its expected count gets a floor.
        expected = np.maximum(totals * pooled, _FEWEST_EXPECTED)
        statistic = ((both - totals * pooled) ** 2 / expected).sum()
        p_value = chdtrc(max(1, len(now) - 1), statistic)
        return float((now - then) @ np.log(now / then)), float(p_value)

    def _count(self, cells: ColumnSample) -> Floats:
        weight = cells.weight
        if self.edges is not None:
            values = cells.values[self.column]
            bins = np.searchsorted(self.edges, values, "right") + np.isnan(values)
            return np.bincount(bins, weight, len(self.edges) + 2).astype(np.float64)
        codes = cells.codes[self.column]
        bins = np.where(codes < 0, _LEVEL_BINS, codes % _LEVEL_BINS)
        counts = np.bincount(bins, weight, _LEVEL_BINS + 1).astype(np.float64)
        usual = self.unseen * weight.sum()
        excused = min(counts[-1], 1.25 * usual + 3 * np.sqrt(usual))
        return counts + np.append(np.full(_LEVEL_BINS, excused / _LEVEL_BINS), -excused)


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

    def note_changes(self, table: Table) -> Notes:
        """Name the columns that seem to have another unit, or to have become zeros."""
        if table.n_rows < _FEWEST_WATCHED_ROWS or not len(self.numbers):
            return []
        x = table.some_numbers(slice(None, None, 1 + table.n_rows // _WATCHED_ROWS), self.numbers)
        low, first, middle, third, high = self.logs
        now = _log_quartiles(x)
        move = now[2] - middle
        spread = third - first
        # A new unit keeps the spread of the logarithms, which choosing large rows would narrow.
        kept = np.abs(now[3] - now[1] - spread) < 0.1 + 0.45 * spread
        far = np.abs(move) > np.maximum(np.log(_LEAST_FACTOR), spread)
        factors = {
            i: float(f"{np.exp(move[i]):.1g}")
            for i in np.flatnonzero(far & (kept | (now[2] < low) | (now[2] > high)))
        }
        are_zeros = self.seldom_zero & (x == 0).any(axis=0) & ~np.nan_to_num(x).any(axis=0)
        factors |= dict.fromkeys(np.flatnonzero(are_zeros), 0.0)
        note = (
            "its values are about {:,g} times those in training. If its unit has changed, convert "
            "it back, and if zero stands for no value, pass missing ones. See drift(X)."
        )
        return [(table.name_of_number(self.numbers[i]), note.format(f)) for i, f in factors.items()]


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
        names: list[str] | None,
        label: Any,
        rates: list[tuple[float, float]],
    ) -> None:
        rows = np.random.default_rng(0).permutation(table.n_rows)
        distance, p_value, effect, change = np.full((4, table.schema.n_columns), np.nan)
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
        effect[~drifted] = change[~drifted] = 0 * distance[~drifted]  # Which keeps NaN.

        order = np.lexsort((p_value, -effect, ~drifted))
        self.column = [names[i] for i in order] if names else order.tolist()
        self.drifted = drifted[order]
        for values in (distance, effect, change):
            values[:] = values[order]
        self.distance, self.effect, self.mean_change = distance, effect, change
        (self.risk_then, self.flagged_then), (self.risk_now, self.flagged_now) = rates
        self._label = label
        self._n_rows = (table.n_rows, profile.n_rows)

    def plot(self, ax: Any = None) -> Any:
        """Plot the first columns' effects, in ``ax`` or a new figure. Return the figure."""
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
        n_skipped = int(np.isnan(self.distance).sum())
        n_measured = len(self.column) - n_skipped
        return [
            f"Mean risk of {self._label!r}: {self.risk_then:.3f} then, {self.risk_now:.3f} now. "
            f"Flagged: {self.flagged_then:.1%} then, {self.flagged_now:.1%} now.",
            f"{self.drifted.sum() or 'None'} of {n_measured:,} columns drifted, in "
            f"{self._n_rows[0]:,} rows against {self._n_rows[1]:,} training rows."
            + f" {n_skipped:,} more were not measured."
            * (n_skipped > 0),
        ]
