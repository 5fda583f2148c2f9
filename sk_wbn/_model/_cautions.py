"""Refuse, or warn of, labels, weights, columns and validation rows that would mislead a fit.

A ``noun`` is `ReadingOptions.classes_are`.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import logit, logsumexp
from scipy.stats import mannwhitneyu
from sklearn.metrics import roc_auc_score

from sk_wbn._decision import is_nearly_even
from sk_wbn._rows import Folds, LabelledData, fingerprints, undersample
from sk_wbn._table import DECLARED, Notes, far_more
from sk_wbn._utils._arrays import Floats, dense
from sk_wbn._utils._display import warn
from sk_wbn._weighting import Scheme, is_cbl

_SCORED_ROWS = 20_000  # Budget: for the held-out AUC.
_DECILE_ROWS = 2000  # Budget: for comparing X_val with X.
_DECILE_COLUMNS = 512  # Budget.
_SEARCHED_COLUMNS = 2048  # Budget: for leaks.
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
_CONTRARY_AUC = 0.45  # Tuned: a column with a lower AUC plainly runs against its sign.
_SIGNIFICANCE = 1e-4  # Tuned.
_MANY_LEVELS = 50  # Tuned: fewer that fix the label are more likely kinds than individuals.
_FEWEST_RARE_LEVELS = 8  # Tuned: of those, the ones outside the largest class.
_SHARE_ALONE = 0.1  # Tuned: of the rows, the most that may be alone in their level.
_SHARE_MIXED = 0.1  # Tuned: the levels that may have two labels, over those rare ones.

UNTRANSFORMED = "A Pipeline does not transform X_val unless its transform_input names it."


def warn_of_small_counts(data: LabelledData, scheme: Scheme, beta: float | None, noun: str) -> None:
    """Warn where small sample weights leave beta with no effect."""
    counts = data.class_counts()
    if is_cbl(scheme, beta) and counts.min() < 1 and counts.sum() < len(data) / 2:
        warn(
            f"beta reads the total sample_weight of each of the {noun} as its number of rows, and "
            f"the smallest is {counts.min():.2g}. So all values above 0 act alike, and a grid of "
            "betas shrinks. Divide sample_weight by its mean.",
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
    """Refuse validation rows that recur among the training rows more than those do themselves.

    The same customers with next year's labels are new rows. Only the rare labels show that.
    """
    then, now = map(fingerprints, (data, validation))
    hashes, counts = np.unique(then, return_counts=True)
    recurs = np.isin(now, hashes)
    n_repeated = int(recurs.sum())
    is_new = ~np.isin(now + validation.y.astype(np.uint64), then + data.y.astype(np.uint64))
    is_new = is_new[recurs & (validation.y != data.class_rows().argmax())]
    if is_new.sum() <= _SHARE_MIXED * len(is_new) and far_more(
        n_repeated, len(validation), counts[counts > 1].sum() / len(data)
    ):
        raise ValueError(
            f"{n_repeated:,} of the {len(validation):,} rows of X_val are in X too, so stopping, "
            "risks and thresholds would be too hopeful. Take them out of X or, to train on all "
            "rows, leave X_val out."
        )


def check_distance(data: LabelledData, validation: LabelledData) -> Notes:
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
    names = [data.table.name_of_number(i) for i in np.flatnonzero(moved | remote).tolist()]
    if 2 * len(names) > max(judged.sum(), 2) or (remote.any() and 2 * remote.sum() >= judged.sum()):
        raise ValueError(
            f"The columns {names[:10]} of X_val lie far from those of X. {UNTRANSFORMED} If they "
            "really differ so much, fit without X_val and pass those rows to recalibrate."
        )
    note = f"its values lie far from those in X, which misleads the thresholds. {UNTRANSFORMED}"
    return [(data.table.name_of_number(i), note) for i in np.flatnonzero(remote).tolist()]


def _middle(data: LabelledData) -> NDArray[Any]:
    """Return the first and the last decile of each number."""
    numbers = data.table.numbers(data.index[:: 1 + len(data) // _DECILE_ROWS])[:, :_DECILE_COLUMNS]
    ordered = np.sort(dense(numbers), axis=0)
    last = (~np.isnan(ordered)).sum(axis=0).clip(min=1) - 1
    return np.take_along_axis(ordered, np.outer([0.1, 0.9], last).round().astype(int), axis=0)


def check_no_entity(data: LabelledData) -> None:
    """Refuse a column whose many levels each fix the label, unless its type was declared.

    It may name people, of whom new ones will come, or be a table of rules to be learned by heart.
    """
    schema = data.table.schema
    rows = data.distinct
    for column, codes in data.table.codes.items() if schema.named_time is None else ():
        is_declared = (schema.reasons or {}).get(column) == DECLARED
        if is_declared or getattr(schema.kind(column), "has_sentences", False):
            continue
        level = codes[rows.index] + 1
        size = np.bincount(level)
        is_rare = np.bincount(level, rows.y != rows.class_rows().argmax()) > 0
        is_mixed = np.bincount(level, rows.y**2.0) * size > np.bincount(level, rows.y) ** 2
        # Where many levels have one row, the networks meet new levels in training already.
        repeats = (size == 1).sum() < _SHARE_ALONE * len(rows) and (size > 1).sum() >= _MANY_LEVELS
        n_rare = (is_rare & (size > 1)).sum()
        if repeats and n_rare >= _FEWEST_RARE_LEVELS and is_mixed.sum() <= _SHARE_MIXED * n_rare:
            name = data.table.column_names[column]
            raise ValueError(
                f"Each level of the column {name!r} has just one label. If it names people or "
                "machines, of which new ones will come, pass it to fit as groups. If its levels "
                f"are to be learned by heart, declare it: column_types={{{name!r}: 'category'}}."
            )


def note_contrary_signs(data: LabelledData, classes: NDArray[Any]) -> Notes:
    """Name the columns that plainly run against their ``monotonic_cst``. Refuse if all do."""
    table = data.table
    notes = []
    for column in table.schema.medians:
        part = data.distinct.subset(
            undersample(data.distinct.y, _SCORED_ROWS, np.random.default_rng(0))
        )
        sign = table.schema.signs[column]
        values = sign * table.values_of(column, part.index)
        second, first = (values[(part.y == k) & ~np.isnan(values)] for k in (1, 0))
        if not (len(first) and len(second)):
            continue
        pairs, p_value = mannwhitneyu(second, first, alternative="less", method="asymptotic")
        if pairs < _CONTRARY_AUC * len(first) * len(second) and p_value < _SIGNIFICANCE:
            said, seen = ("more", "less") if sign > 0 else ("less", "more")
            note = (
                f"monotonic_cst says that higher values make {classes.tolist()[1]!r} {said} "
                f"likely, but in the data they make it {seen} likely. The sign is that of the "
                f"effect on classes_[1], so you may want {-sign}."
            )
            notes.append((table.column_names[column], note))
    if notes and len(notes) == len(table.schema.medians):
        raise ValueError(f"Every sign runs against the data. For {notes[0][0]!r}, {notes[0][1]}")
    return notes


def note_leaks(data: LabelledData) -> Notes:
    """Name the columns that each give the label away. If most do, the table is just easy."""
    table = data.table
    rng = np.random.default_rng(0)
    is_too_wide = table.is_sparse and table.n_numbers > _SEARCHED_COLUMNS
    numbers = table.schema.measures[: 0 if is_too_wide else _SEARCHED_COLUMNS]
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

    part = data.distinct.subset(rng.permutation(undersample(data.distinct.y, _SEARCHED_ROWS, rng)))
    x = table.some_numbers(part.index, numbers)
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
    note = (
        "it tells the label almost without error, as no other column nearly does. Drop it if it "
        "is known only after the outcome, or numbers rows that were sorted by it."
    )
    return [(table.column_names[column], note) for column in columns[pure]]


def _purity(x: Floats, y: NDArray[np.int16]) -> Floats:
    """Sort shuffled rows by each column, and return how much rarer a change of label becomes.

    It is 0 for an unrelated column and 1 for one that fixes the label, like a cross-validated R².
    """
    ordered = y[np.argsort(x, axis=0, kind="stable")]
    by_chance = len(y) * (1 - ((np.bincount(y) / len(y)) ** 2).sum())
    return 1 - (ordered[1:] != ordered[:-1]).sum(axis=0) / max(by_chance, 1)
