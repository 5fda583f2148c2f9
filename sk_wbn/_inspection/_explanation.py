"""Contributions of the user's columns, as in Deep SHAP, and the forms in which they are shown.

A row's inputs are compared with those of a few typical rows. The difference in the logits is
shared out among the inputs, and each input's share goes to the columns that it was made from.
"""

from collections.abc import Callable
from itertools import accumulate
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sk_wbn._encoding import TextScore
from sk_wbn._inspection._importance import Background
from sk_wbn._network import TrainedEnsemble
from sk_wbn._table import NUMBERS, Table, Words, in_pieces, is_missing
from sk_wbn._utils._arrays import Floats, blocks, dense
from sk_wbn._utils._display import Tabular, axes_or_new, literal, optional
from sk_wbn._utils._resources import one_thread

# Maps logits z (rows, classes) and z0 (classes,) to s with sum(s * (z - z0)) = f(z) - f(z0).
Secant = Callable[[Floats, Floats], Floats]

_ROUNDING = 1e-4  # Fact: a generous bound on the relative error of logits in single precision.
_MOST_WORDS = 10  # Budget: those reported for a cell.
# Tuned: without spaces, neighbours with this share of the largest effect are one word.
_STRONG = 0.3

_SHOWN_COLUMNS = 12  # Budget: in a plot.
_SHOWN_ROWS = 10  # Budget: in print.
_REASONS = 3  # Budget: for each row.
_WORDS = 3  # Budget: for each text.
_LONGEST = 32  # Budget: the characters of a name or a cell.
_LEAST_PUSH = 0.25  # Tuned: a word is quoted if it has this share of the effect of the first.


@one_thread()
def contributions(
    ensemble: TrainedEnsemble,
    table: Table,
    background: Background | None,
    secant: Secant | None = None,
) -> tuple[Floats, Floats, dict[int, list[dict[str, Any]]]]:
    """Return (rows, columns, outputs), a typical row's logits (classes,), and the `top_words`.

    The outputs are the logits, the log-odds of two classes, or the function with this ``secant``.
    Old formats: without a ``background``, rows are compared with one of all-zero inputs.
    """
    encoder = ensemble.encoder
    folded = ensemble.folded(np.float64)
    logits = ensemble.mean_logits(table).T
    typical = background.typical if background else np.zeros((1, encoder.width))
    rest, typical, factor = without_constrained(ensemble, table, typical)
    references = folded.tensor(typical)
    base = folded(references).mean(0).numpy(force=True).astype(np.float64)
    # One output is a weighted sum of the logits. Several are the logits themselves.
    weights = np.broadcast_to([-1.0, 1.0], logits.shape) if len(base) == 2 else None
    weights = secant(logits, base) if secant else weights
    n_outputs = len(base) if weights is None else 1

    values = np.empty((table.n_rows, table.schema.n_columns, n_outputs))
    width = max(encoder.width, table.schema.n_columns, ensemble.widest)
    texts = [(b, inputs[1:]) for b, inputs in encoder.placed() if isinstance(b, TextScore)]
    words: dict[int, list[dict[str, Any]]] = {block.column: [] for block, _ in texts}
    for rows in blocks(table.n_rows, 4 * width * n_outputs):
        x = folded.tensor(dense(encoder.encode(rest, rows, np.float64)))
        directions = None if weights is None else folded.tensor(weights[None, rows])
        by_input, slopes = x.new_zeros(2, n_outputs, *x.shape)
        for reference in references.split(1):
            multipliers = folded.multipliers(x, reference, directions) / len(references)
            by_input.addcmul_(multipliers, x - reference)
            slopes += multipliers
        for output, shares in enumerate(by_input.numpy(force=True) * factor):
            values[rows, :, output] = encoder.by_column(shares, rest, rows, of_pair=0.5)
        for block, scores in texts:
            of_scores = slopes.numpy(force=True)[:, :, scores].transpose(1, 2, 0)
            words[block.column] += top_words(block, table, rows, of_scores)
    if constrained := list(table.schema.medians):
        values[:, constrained, 0] = walk_to_medians(ensemble, table)
    # Prediction rounds to single precision. The contributions share that, so that they add up.
    # They share no more than that, which would hide a fault.
    lead, scale = logits - base, 1 + np.abs(logits)
    if weights is not None:
        lead, scale = (a.sum(axis=1, keepdims=True) for a in (lead * weights, scale * abs(weights)))
    residual = lead - values.sum(axis=1)
    rounding = _ROUNDING * scale
    size = np.abs(values)
    size *= (residual.clip(-rounding, rounding) / size.sum(axis=1).clip(min=1e-300))[:, None]
    return values + size, base, words


def without_constrained(
    ensemble: TrainedEnsemble, table: Table, typical: Any
) -> tuple[Table, Any, Any]:
    """Return the table and the typical inputs with those columns at their medians.

    The third result is a factor on each input's share. It is 2 for a pair with one constrained
    column, so that the other column's half is the whole.
    """
    columns = list(table.schema.medians)
    if not (columns and table.n_rows):
        return table, typical, 1
    sides = ensemble.encoder.origins(table.schema).columns
    table = table.at_medians(columns)
    constrained = np.isin(sides, columns)
    any_row = dense(ensemble.encoder.encode(table, slice(1), np.float64))
    return table, np.where(constrained.all(axis=1), any_row, typical), 1 + constrained.any(axis=1)


def walk_to_medians(ensemble: TrainedEnsemble, table: Table) -> Floats:
    """Return contributions (rows, constrained columns) to the log-odds, over both orders.

    These columns must keep to their signs in ``monotonic_cst``. Sharing out inputs would not, as a
    contrast gives a column part of another's effect. So they are set to their medians one after
    another, and each is credited with the change that it makes.
    """
    columns = list(table.schema.medians)
    found = np.zeros((len(columns), table.n_rows))
    for order in (slice(None), slice(None, None, -1)):
        tables = accumulate(
            ([column] for column in columns[order]), Table.at_medians, initial=table
        )
        odds = [np.diff(ensemble.mean_logits(step), axis=0)[0] for step in tables]
        found[order] -= np.diff(odds, axis=0) / 2
    return found.T


def top_words(block: TextScore, table: Table, rows: slice, slopes: Floats) -> list[dict[str, Any]]:
    """Return each row's words with their effects, the largest first.

    ``slopes`` (rows, scores, outputs) tell how the outputs move with the block's scores. An effect
    is a number if there is one output, and otherwise an array.
    """
    texts = table.texts[block.column]
    cells = [texts.distinct[code] for code in texts.codes[rows]]
    found: list[dict[str, Any]] = []
    for piece in in_pieces(cells):
        words = Words(cells[piece])
        edges = np.flatnonzero(np.diff(words.cell)) + 1
        effects = map(np.matmul, np.split(block.by_word(words), edges), slopes[piece])
        spelled = np.array(words.spelled(), dtype=object)
        found += map(
            _of_one_cell, np.split(spelled, edges), np.split(words.touch(), edges), effects
        )
    return found


def _of_one_cell(spelled: Any, touch: Any, effects: Floats) -> dict[str, Any]:
    lead = effects[:, np.abs(effects).max(axis=0).argmax()]
    side = np.sign(lead) * (np.abs(lead) >= _STRONG * np.abs(lead).max())
    starts = np.flatnonzero(~(touch & (side * np.roll(side, 1) > 0)))
    totals: dict[str, Any] = {}
    first: dict[str, str] = {}
    for written, effect in zip(
        *(np.add.reduceat(a, starts) for a in (spelled, effects)), strict=True
    ):
        if written and effect.any():
            word = first.setdefault(written.casefold(), written)
            totals[word] = totals.get(word, 0) + effect
    top = sorted(totals, key=lambda word: -np.abs(totals[word]).max())[:_MOST_WORDS]
    return {word: totals[word] if effects.shape[1] > 1 else float(totals[word][0]) for word in top}


class Explanation(Tabular):
    """Each column's contribution to each row's score. Printing gives the first rows' top reasons.

    Attributes
    ----------
    values : ndarray of shape (n_samples, n_features) or (n_samples, n_features, n_classes)
        The contributions. With ``base_values`` they add up to the log-odds of ``classes_[1]``,
        as ``decision_function`` gives them, or with more classes to the logits. For a regressor
        they add up to the expected amount.
    base_values : ndarray of shape (n_samples,) or (n_samples, n_classes)
        The score of a typical training row.
    data : ndarray of shape (n_samples, n_features)
        The cells, in forms that shap can plot. A column of numbers has NaN for a missing one.
        Any other column is text, with ``"missing"``.
    feature_names : list of str
        The columns' names.
    words : dict
        By the name of a text column, a dict for each row: up to ten of its words, each with its
        effect on the score, the largest first. Effects have the sign and the classes of ``values``.

    References
    ----------
    Lundberg and Lee (2017). A unified approach to interpreting model predictions. NeurIPS.
    """

    def __init__(
        self,
        values: Floats,
        base_values: Floats,
        data: NDArray[Any],
        feature_names: list[str],
        classes: list[Any],
        rare: int,
        words: dict[str, list[dict[str, Any]]] | None = None,
    ) -> None:
        self.values = values
        self.base_values = base_values
        self.data = _plottable(data)
        self.feature_names = feature_names
        self.words = words or {}
        self._classes = classes
        self._rare = rare

    def to_frame(self) -> Any:
        """Return ``values`` as a pandas DataFrame. More classes add a level to its columns."""
        pandas = optional("pandas", "to_frame")
        names = self.feature_names
        if self.values.ndim == 3:
            names = pandas.MultiIndex.from_product([names, self._classes])
        return pandas.DataFrame(self.values.reshape(-1, len(names)), columns=names)

    def plot_importance(self, ax: Any = None) -> Any:
        """Plot the mean absolute contributions, in ``ax`` or a new figure. Return the figure."""
        size = np.abs(np.atleast_3d(self.values)).mean(axis=(0, 2))
        ax = _bars(ax, size, lambda column: _short(self.feature_names[column]), signed=False)
        unit = "logits" if self.values.ndim == 3 else self._unit
        ax.set(
            xlabel=f"mean absolute contribution to the {unit}", title=f"{len(self.values):,} rows"
        )
        return ax.figure

    def plot_row(self, row: int = 0, ax: Any = None) -> Any:
        """Plot the reasons of one row, in ``ax`` or a new figure. Return the figure.

        They are those for ``pos_label_`` or, with more classes, for the row's likeliest class.
        """
        label, values, base = self._reasons(row)
        ax = _bars(ax, values, lambda column: self._cell_of(row, column), signed=True)
        score, typical = (self._number(value, 2) for value in (base + values.sum(), base))
        unit = f"{self._unit} of {label!r}" if self._classes else self._unit
        title = f"Row {row}: {score}, from a typical {typical}"
        ax.set(xlabel=literal(f"contribution to the {unit}"), title=title)
        return ax.figure

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"words": {}} | state)  # Old formats: their pickles have no words.

    @property
    def _unit(self) -> str:
        return {0: "expected amount", 2: "log-odds"}.get(len(self._classes), "logit")

    def _number(self, value: float, digits: int = 1) -> str:
        if self._classes:
            return f"{value:+.{digits}f}"
        return f"{value:+,.0f}" if abs(value) >= 100 else f"{value:+.3g}"

    def _reasons(self, row: int) -> tuple[Any, Floats, float]:
        """Return the class that the row is explained for, the contributions to it, and the base."""
        values = self.values[row]
        base = self.base_values[row]
        if not self._classes:
            return None, values, base
        if values.ndim == 1:
            sign = 1 if self._rare else -1
            return self._classes[self._rare], sign * values, sign * base
        best = self._likeliest(row)
        return self._classes[best], values[:, best], base[best]

    def _cell_of(self, row: int, column: int) -> str:
        if words := self._words_behind(row, column):
            return f"{_short(self.feature_names[column])}: {' '.join(words)}"
        cell = self.data[row, column]
        shown = (
            f"{float(cell):.6g}" if isinstance(cell, Real) and not isinstance(cell, int) else cell
        )
        return f"{_short(self.feature_names[column])} = {_short(shown).removesuffix(' 00:00:00')}"

    def _words_behind(self, row: int, column: int) -> list[str]:
        """Quote the words that push most in the direction of a text column's contribution."""
        if (name := self.feature_names[column]) not in self.words:
            return []
        towards = self.values[row, column]
        if self.values.ndim == 3:
            towards = towards * (np.arange(len(towards)) == self._likeliest(row))
        push = {word: np.sum(effect * towards) for word, effect in self.words[name][row].items()}
        top = sorted(push, key=push.__getitem__, reverse=True)[:_WORDS]
        return [repr(_short(word)) for word in top if push[word] > _LEAST_PUSH * push[top[0]] > 0]

    def _likeliest(self, row: int) -> int:
        return int((self.values[row].sum(axis=0) + self.base_values[row]).argmax())

    def _records(self) -> list[dict[str, Any]]:
        records = []
        for row in range(min(len(self.values), _SHOWN_ROWS)):
            label, values, base = self._reasons(row)
            top = np.argsort(-np.abs(values), kind="stable")[:_REASONS]
            reasons = ", ".join(f"{self._cell_of(row, i)} ({self._number(values[i])})" for i in top)
            score = self._number(base + values.sum())
            result = {"towards": label, "score": score} if self._classes else {"amount": score}
            records.append({"row": row, **result, "top reasons": reasons})
        return records

    def _notes(self) -> list[str]:
        n_more = len(self.values) - _SHOWN_ROWS
        return [f"{n_more:,} more rows are in values."] if n_more > 0 else []


def _plottable(cells: NDArray[Any]) -> NDArray[Any]:
    """Leave numbers and text as they are, and write other cells so that each column is of one."""
    if cells.dtype.kind in "biufU":
        return cells
    cells = cells.astype(object)
    for column in cells.T:
        missing = np.fromiter(map(is_missing, column), bool, len(column))
        if all(isinstance(cell, NUMBERS) for cell in column[~missing]):
            column[missing] = np.nan
        else:
            column[:] = np.where(missing, "missing", np.array([*map(_written, column)], object))
    return cells


def _written(cell: Any) -> str:
    # A vector's numbers would tell a reader nothing, and are slow to write.
    return "a vector" if isinstance(cell, list | tuple | np.ndarray) else str(cell)


def _short(value: Any) -> str:
    text = " ".join(str(value).split())
    return text if len(text) <= _LONGEST else f"{text[: _LONGEST - 3]}..."


def _bars(ax: Any, values: Floats, name: Any, *, signed: bool) -> Any:
    """Draw the largest values, and the sum of the rest."""
    order = np.argsort(-np.abs(values), kind="stable")
    n_shown = len(order) if len(order) <= _SHOWN_COLUMNS + 1 else _SHOWN_COLUMNS
    widths = values[order[:n_shown]].tolist()
    names = [literal(name(i)) for i in order[:n_shown]]
    colors = ["C3" if signed and width > 0 else "C0" for width in widths]
    if len(rest := order[n_shown:]):
        widths = [*widths, values[rest].sum()]
        colors = [*colors, "grey"]
        names.append(f"{len(rest):,} other columns")
    ax = axes_or_new(ax, (7.5, 1.2 + 0.28 * len(widths)))
    ax.barh(range(len(widths)), widths, color=colors)
    ax.set_yticks(range(len(widths)), names)
    ax.set_ylim(len(widths) - 0.4, -0.6)
    ax.axvline(0, color="black", linewidth=0.8)
    return ax
