"""The result of `explain`, and the forms in which it can be shown."""

from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sk_wbn._columns import NUMBERS, is_missing
from sk_wbn._utils._arrays import Floats
from sk_wbn._utils._display import Tabular, axes_or_new, literal, optional

_SHOWN_COLUMNS = 12  # Budget: in a plot.
_SHOWN_ROWS = 10  # Budget: in print.
_REASONS = 3  # Budget: for each row.
_WORDS = 3  # Budget: for each text.
_LONGEST = 24  # Budget: the characters of a cell.
_LEAST_PUSH = 0.25  # Tuned: a word is quoted if it has this share of the effect of the first.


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
        """Plot the columns' mean absolute contributions over these rows.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure drawn in.
        """
        size = np.abs(np.atleast_3d(self.values)).mean(axis=(0, 2))
        ax = _bars(ax, size, lambda column: _short(self.feature_names[column]), signed=False)
        unit = "logits" if self.values.ndim == 3 else self._unit
        ax.set(
            xlabel=f"mean absolute contribution to the {unit}", title=f"{len(self.values):,} rows"
        )
        return ax.figure

    def plot_row(self, row: int = 0, ax: Any = None) -> Any:
        """Plot one row's reasons for ``pos_label_`` or, with more classes, for its likeliest.

        Parameters
        ----------
        row : int, default=0
            Its position among the explained rows.
        ax : matplotlib Axes, default=None
            Where to draw. By default, in a new figure.

        Returns
        -------
        matplotlib.figure.Figure
            The figure drawn in.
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
