"""Warn where the labels, the weights, a column or the validation rows would mislead a fit.

A ``noun`` is `ReadingOptions.classes_are`.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import logit, logsumexp
from scipy.stats import kruskal
from sklearn.metrics import roc_auc_score

from sk_wbn._columns import DAY, FEW_LEVELS, far_more, is_whole, tidy
from sk_wbn._data import Folds, LabelledData, fingerprints, undersample
from sk_wbn._decision import is_nearly_even
from sk_wbn._utils._arrays import Floats, dense
from sk_wbn._utils._display import warn
from sk_wbn._weighting import Scheme, is_cbl

_SCORED_ROWS = 20_000  # Budget: for the held-out AUC.
_DECILE_ROWS = 2000  # Budget: for comparing X_val with X.
_DECILE_COLUMNS = 512  # Budget.
_SEARCHED_COLUMNS = 2048  # Budget: for leaks, row numbers and Unix times.
_SEARCHED_ROWS = 1000  # Budget.
_CONFIRMING_ROWS = 50_000  # Budget: for a leak that has been found.
_FEWEST_JUDGED_ROWS = 30  # Tuned: a smaller class or X_val shows too little.
_FEWEST_RARE_ROWS = 30  # Tuned: fewer show no leak.
_CHANCE_REACH = 0.08  # Tuned: an AUC this far above a half draws no warning, even in a small table.
_OTHER_SCALE = 4  # Tuned: a column of X_val has moved if it is this many times as wide or narrow.
_REMOTE = 10  # Tuned: it is remote at this many widths of the middle four fifths of X.
_LEAK = 0.9  # Tuned: the `_purity` of a leak under equal classes.
_LEAK_AS_OBSERVED = 0.8  # Tuned: and under the real ones.
_NEAR = 0.5  # Tuned: if another column is this pure, the table is just easy.
_DENSE = 0.05  # Tuned: row numbers fill at least this share of their range, even after a split.
_SIGNIFICANCE = 1e-6  # Tuned: of a row number's link to the label.
_EPOCH_RANGE = 946_684_800, 2_208_988_800  # Tuned: from the year 2000 to the year 2040.

UNTRANSFORMED = "A Pipeline does not transform X_val unless its transform_input names it."
_EPOCH_UNITS = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}


def warn_of_small_counts(data: LabelledData, scheme: Scheme, beta: float | None, noun: str) -> None:
    """Warn where small sample weights leave beta with no effect."""
    counts = data.class_counts()
    if is_cbl(scheme, beta) and counts.min() < 1 and counts.sum() < len(data) / 2:
        warn(
            f"beta reads the total sample_weight of each of the {noun} as its number of rows, and "
            f"the smallest is {counts.min():.2g}. So all values above 0 act alike, and a grid of "
            "betas shrinks. Divide sample_weight by its mean.",
        )


def warn_of_odd_labels(classes: NDArray[Any]) -> None:
    """Warn of classes that are blank, or that differ only in case or spaces."""
    spellings: dict[str, list[str]] = {}
    for label in classes.tolist():
        if isinstance(label, str | bytes):
            text = label if isinstance(label, str) else label.decode(errors="replace")
            spellings.setdefault("".join(tidy(text).casefold().split()), []).append(text)
    if blank := spellings.pop("", None):
        warn(
            f"y has the blank label {blank[0]!r}, which is taken for a class of its own. If those "
            "rows have no label, drop them."
        )
    if twins := next((labels for labels in spellings.values() if len(labels) > 1), None):
        warn(
            f"The labels {twins} differ only in case or spaces, and are taken for separate "
            "classes. If they are one class, spell them alike."
        )


def warn_of_singleton_classes(
    data: LabelledData, folds: Folds, classes: NDArray[Any], noun: str
) -> None:
    """Warn of classes that no member can hold out."""
    singleton = (
        np.bincount(data.y[folds.singleton_rows()], minlength=len(classes)) == data.class_rows()
    )
    if singleton.any() and not folds.uses.all():
        warn(
            f"Each of the {noun} {classes[singleton].tolist()} has only one row, its copies or "
            "one group, which cannot be held out. So stopping and the intercept are unchecked for "
            "them, and their scores unreliable. Add rows, use finer groups, or merge rare labels.",
        )


def warn_of_chance(data: LabelledData, logits: NDArray[np.float32]) -> None:
    """Warn if the held-out ``logits`` (classes, rows of the table) rank no class above chance."""
    scored = data.distinct
    scored = scored.subset(np.flatnonzero(~np.isnan(logits[0, scored.index])))
    part = scored.subset(undersample(scored.y, _SCORED_ROWS, np.random.default_rng(0)))
    sizes = part.class_rows()
    aucs = []
    judged = np.flatnonzero(np.minimum(sizes, len(part) - sizes) >= _FEWEST_JUDGED_ROWS)
    totals = logsumexp(logits[:, part.index], axis=0) if len(judged) else 0
    for k in judged:
        aucs.append(roc_auc_score(part.y == k, logits[k, part.index] - totals))
        error = np.sqrt((1 / sizes[k] + 1 / (len(part) - sizes[k])) / 12)  # Under chance.
        if aucs[-1] > 0.5 + min(3 * error, _CHANCE_REACH):
            return
    if aucs:
        warn(
            f"The held-out scores are no better than chance (AUC {np.mean(aucs):.2f}). Check that "
            "y matches the rows of X and that columns_ is as you meant, or add better columns."
        )


def has_classes(validation: LabelledData, classes: NDArray[Any], noun: str) -> bool:
    """Warn of classes that ``validation`` lacks, and tell whether it is still of use."""
    present = validation.class_rows() > 0
    if not present.all():
        effect = (
            "Stopping and the intercept correction leave those out"
            if present.sum() > 1
            else "One alone cannot show when to stop, so X_val is ignored and folds of X are used"
        )
        warn(
            f"y_val lacks the {noun} {classes[~present].tolist()}. {effect}. Give X_val more "
            "rows or, if y holds labels, split with stratify=y.",
        )
    return bool(present.sum() > 1)


def warn_of_other_shares(
    data: LabelledData, validation: LabelledData, classes: NDArray[Any], noun: str
) -> None:
    """Warn if a class has over twice or under half its share in ``validation``, beyond chance."""
    then, now = (rows.class_counts() / rows.class_counts().sum() for rows in (data, validation))
    if is_nearly_even(then):  # A sampler has evened them, and X_val shows the real shares.
        return
    present = np.flatnonzero(now > 0)
    gap = np.abs(logit(now[present]) - logit(then[present]))
    noise = np.sqrt(1 / data.class_rows()[present] + 1 / validation.class_rows()[present])
    if (far := present[gap > np.maximum(np.log(2), 4 * noise)]).size:
        k = far[then[far].argmin()]
        warn(
            f"Of the {noun}, {classes.tolist()[k]!r} is {now[k]:.1%} of X_val, but {then[k]:.1%} "
            "of the weighted training rows. Any target, such as a precision, is met at the shares "
            "of X_val. If its rows were sampled or need weights, pass sample_weight_val."
        )


def check_no_overlap(data: LabelledData, validation: LabelledData) -> None:
    """Refuse validation rows that recur among the training rows more than those do themselves."""
    hashes, counts = np.unique(fingerprints(data), return_counts=True)
    n_repeated = int(np.isin(fingerprints(validation), hashes).sum())
    if far_more(n_repeated, len(validation), counts[counts > 1].sum() / len(data)):
        raise ValueError(
            f"{n_repeated:,} of the {len(validation):,} rows of X_val are in X too, so stopping, "
            "risks and thresholds would be too hopeful. Take them out of X or, to train on all "
            "rows, leave X_val out."
        )


def check_distance(data: LabelledData, validation: LabelledData) -> None:
    """Refuse validation rows if most of their columns lie far from those of ``data``.

    One column may move, as time does, and is only noted if it is remote.
    """
    schema = data.table.schema
    sources = schema.sources[:_DECILE_COLUMNS]
    low, high = _middle(data)
    low_val, high_val = _middle(validation)
    with np.errstate(all="ignore"):
        width = high - low
        gap = np.maximum(low_val - high, low - high_val) / width
        ratio = (high_val - low_val) / width
    numeric = np.array([schema.kind(i).content == "number" for i in sources], dtype=bool)
    numeric &= sources != schema.time
    judged = numeric & (width > 0)
    enough = len(validation) >= _FEWEST_JUDGED_ROWS
    narrow = (ratio > 0) & (ratio < 1 / _OTHER_SCALE)
    moved = judged & ((gap > 0) | (ratio > _OTHER_SCALE) | narrow) & enough
    remote = judged & ((gap > _REMOTE) | (enough & (ratio > _REMOTE)))
    names = [data.table.names[i] for i in np.flatnonzero(moved | remote)]
    if 2 * len(names) > max(judged.sum(), 2) or (remote.any() and 2 * remote.sum() >= judged.sum()):
        raise ValueError(
            f"The columns {names[:10]} of X_val lie far from those of X. {UNTRANSFORMED} If they "
            "really differ so much, fit without X_val and pass those rows to recalibrate."
        )
    note = f"its values lie far from those in X, which misleads the thresholds. {UNTRANSFORMED}"
    validation.table.notes += [(data.table.names[i], note) for i in np.flatnonzero(remote)]


def _middle(data: LabelledData) -> NDArray[Any]:
    """Return the first and the last decile of each number."""
    numbers = data.table.numbers(data.index[:: 1 + len(data) // _DECILE_ROWS])[:, :_DECILE_COLUMNS]
    ordered = np.sort(dense(numbers), axis=0)
    last = (~np.isnan(ordered)).sum(axis=0).clip(min=1) - 1
    return np.take_along_axis(ordered, np.outer([0.1, 0.9], last).round().astype(int), axis=0)


def note_suspects(data: LabelledData) -> None:
    """Note the columns that look like a leak of the label, a row number, or Unix times."""
    table = data.table
    distinct = data.distinct
    rng = np.random.default_rng(0)
    schema = table.schema
    is_too_wide = table.is_sparse and table.n_numbers > _SEARCHED_COLUMNS
    numbers = schema.measures[: 0 if is_too_wide else _SEARCHED_COLUMNS]
    part = distinct.subset(rng.permutation(undersample(distinct.y, _SEARCHED_ROWS, rng)))
    x = table.some_numbers(part.index, numbers)
    notes = {}
    for column in _leaks(data, part, numbers, x):
        notes[column] = (
            "it tells the label almost without error, as no other column nearly does. Drop it "
            "if it is known only after the outcome. If it names a customer or the like whose "
            "rows share a label, pass it as groups."
        )
    whole = np.atleast_1d(is_whole(x).all(axis=0))
    size = np.fmax.reduce(x, initial=0)
    for i in np.flatnonzero(whole | (size > _EPOCH_RANGE[0])):
        column = int(schema.sources[numbers[i]])
        if schema.kind(column).content != "number":
            continue
        if unit := _epoch_unit(x[:, i]):
            notes[column] = (
                "it looks like Unix times, and as plain numbers it shows no hour or weekday. If "
                f"so, convert it to dates, as with pandas.to_datetime(column, unit={unit!r})."
            )
        elif whole[i] and _is_row_number(x[:, i], part, data, numbers[i]):
            notes[column] = (
                "it looks like a row number or a serial identifier, and it follows the label, as "
                "when the rows were sorted. New rows will not do so. Drop it."
            )
    table.notes += [(table.column_name(column), note) for column, note in notes.items()]


def _leaks(
    data: LabelledData, part: LabelledData, numbers: NDArray[np.intp], x: Floats
) -> list[int]:
    """Return the columns that each give the label away. If most do, the table is just easy."""
    table = data.table
    rng = np.random.default_rng(0)
    if data.n_rare < _FEWEST_RARE_ROWS or not (len(numbers) or table.codes or table.texts):
        return []
    # Of text, only whether there is any is examined.
    written = [
        np.fromiter(map(bool, text.distinct), bool)[text.codes] for text in table.texts.values()
    ]
    levels = [*table.codes.values(), *written]
    columns = np.append(table.schema.sources[numbers], [*table.codes, *table.texts]).astype(np.intp)

    def cells(index: NDArray[np.intp], position: int) -> Floats:
        if position < len(numbers):
            return table.some_numbers(index, numbers[[position]])
        return levels[position - len(numbers)][index, None].astype(np.float64)

    codes = [codes[part.index] for codes in levels]
    purity = _purity(np.column_stack([x, *codes]), part.y)
    pure = np.flatnonzero(purity >= _LEAK).tolist()
    others = purity[~np.isin(columns, columns[pure])]
    if not pure or not len(others) or others.max() > _NEAR:
        return []
    if len(np.unique(columns[pure])) >= len(others):  # Then only a copy of the label stands out.
        pure = [i for i in pure if len(np.unique(cells(part.index, i))) <= data.n_classes]
    observed = data.unbiased.distinct
    rows = observed.subset(rng.permutation(len(observed))[:_CONFIRMING_ROWS])
    pure = [i for i in pure if _purity(cells(rows.index, i), rows.y) >= _LEAK_AS_OBSERVED]
    return columns[pure].tolist()


def _purity(x: Floats, y: NDArray[np.int16]) -> Floats:
    """Sort shuffled rows by each column, and return how much rarer a change of label becomes.

    It is 0 for an unrelated column and 1 for one that fixes the label, like a cross-validated R².
    """
    ordered = y[np.argsort(x, axis=0, kind="stable")]
    by_chance = len(y) * (1 - ((np.bincount(y) / len(y)) ** 2).sum())
    return 1 - (ordered[1:] != ordered[:-1]).sum(axis=0) / max(by_chance, 1)


def _epoch_unit(values: Floats) -> str | None:
    """Return the unit in which nearly all values are recent Unix times. Zero is a missing one."""
    values = values[values > 0]
    for unit, size in _EPOCH_UNITS.items():
        recent = values[(values > size * _EPOCH_RANGE[0]) & (values < size * _EPOCH_RANGE[1])]
        nearly_all = len(recent) > 0.98 * len(values)
        if nearly_all and len(np.unique(recent)) > FEW_LEVELS and np.ptp(recent) > size * DAY:
            return unit
    return None


def _is_row_number(values: Floats, part: LabelledData, data: LabelledData, number: int) -> bool:
    """Tell whether a column has close but distinct values, whose ranks differ by class."""
    if len(np.unique(values)) < len(values) or np.ptp(values) * _DENSE > len(data):
        return False
    everywhere = data.table.some_numbers(data.index, np.array([number]))
    if len(np.unique(everywhere)) < len(data) or np.count_nonzero(part.class_rows()) < 2:
        return False
    return bool(kruskal(*(values[part.y == k] for k in np.unique(part.y))).pvalue < _SIGNIFICANCE)
