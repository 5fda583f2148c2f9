"""Cross-fitted logistic regressions, from which text and vectors get their scores.

Cross-fitting needs up to forty regressions that differ only in the folds that they may see, so
they are the columns of one matrix of weights and share each pass over the rows.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.special import expit, softmax

from sk_wbn._encoding._block import CrossFit, CrossFitPlan, CrossFitted, Naming, Origins
from sk_wbn._encoding._target import MOST_GROUPS, class_groups
from sk_wbn._rows import Folds
from sk_wbn._table import Schema
from sk_wbn._utils._arrays import Floats, Matrix, blocks

Singles = NDArray[np.float32]
# Maps scores (rows, regressions, scores) and labels (rows,) to the gradient of a loss.
Gradient = Callable[[Singles, NDArray[Any]], Singles]

_FEWEST_STEPS = 16  # Tuned: in an epoch.
_LARGEST_BATCH = 512  # Tuned.
_CURVATURE = 0.1  # Tuned: about that of the logistic loss. No step may go beyond what it allows.
_MOST_SCORES = 512  # Frozen: up to this many classes have a score each.
_BASE = 256  # Frozen: the base in which the numbers of more classes are written.


class Schedule(NamedTuple):
    """How long and how fast stochastic gradient descent runs."""

    epochs: int
    rate: float


@dataclass(frozen=True)
class LinearScore(CrossFitted):
    """One column's inputs: one that tells its size, and then its scores."""

    size_name: ClassVar[str]

    column: int
    accumulator: Singles = field(metadata={"stored_as": "exposure"})
    """Each feature's sum of squares in training so far. As in AdaGrad, it shrinks the steps."""

    weights: Singles
    """Of shape (features, folds, scores). Each regression has left one of the
    `CrossFitPlan.hash_folds` out, and new rows get their mean."""

    n_classes: int = field(default=0, kw_only=True)
    """If not 0, there are so many classes that they have `scores_of_classes`, which go straight to
    their logits. Otherwise there is a score for each of the `class_groups`."""

    @staticmethod
    def untrained(n_features: int, n_classes: int) -> dict[str, Any]:
        """Return the fields of a block that has learned nothing."""
        many = n_classes > MOST_GROUPS
        n_scores = count_scores(n_classes) if many else class_groups(n_classes).shape[1]
        return {
            "accumulator": np.zeros(n_features, np.float32),
            "weights": np.zeros((n_features, 1, n_scores), np.float32),
            "n_classes": n_classes if many else 0,
        }

    @property
    def n_scores(self) -> int:
        """The number of inputs that the regressions give."""
        return self.weights.shape[2]

    @property
    def n_by_member(self) -> int:
        # A copy of so many scores for each member would take too much memory, so they share one.
        return 0 if self.n_classes else self.n_scores

    @property
    def width(self) -> int:
        return 1 + self.n_scores

    def origins(self, schema: Schema) -> Origins:
        return Origins.of(np.full(self.width, self.column))

    def input_names(self, naming: Naming) -> list[str]:
        name = naming.columns[self.column]
        scores = (f"{name}_score_{label}" for label in naming.outputs(self.n_scores))
        return [f"{name}_{self.size_name}", *scores]

    def for_prediction(self) -> Self:
        return replace(self, weights=self.weights.mean(axis=1, keepdims=True))

    @cached_property
    def _mean(self) -> Floats:
        """The weights (features + 1, scores) for new rows. The last is any unknown feature's."""
        return np.vstack([self.weights.mean(axis=1), np.zeros(self.n_scores)])

    def _cross_fit(
        self,
        x: Matrix,
        size: Floats,
        row_in_x: NDArray[Any],
        plan: CrossFitPlan,
        schedule: Schedule,
    ) -> tuple[Self, CrossFit]:
        """Train on the features ``x`` of some cells, whose first input is their ``size``."""
        # The regressions that are kept come first. Where they can, they do the cross-fitting too.
        sees, regression = _regressions(plan.hash_folds)
        n_kept = len(sees)
        sees_row = [(sees, plan.hash_folds.fold)]
        folds = self._folds(plan)
        if folds is not plan.hash_folds:
            sees, regression = _regressions(folds)
            regression += n_kept
            sees_row.append((sees, folds.fold))
        n_regressions = sum(len(sees) for sees, _ in sees_row)
        weights = np.zeros((x.shape[1], n_regressions, self.n_scores), dtype=np.float32)
        weights[:, :n_kept] = self.weights
        trained = replace(self, weights=weights, accumulator=self.accumulator.copy())
        trained._descend(x, row_in_x, sees_row, plan, schedule)

        fitted = CrossFit.empty(self, plan)
        fitted.shared[:, 0] = size[row_in_x]
        found = fitted.shared[None, :, 1:] if self.n_classes else fitted.by_member
        for fold in np.unique(folds.fold):
            in_fold = np.flatnonzero(folds.fold == fold)
            allowed = weights[:, regression[:, fold]].reshape(len(weights), -1)
            for piece in blocks(len(in_fold), allowed.shape[1] + x.size // x.shape[0]):
                rows = in_fold[piece]
                scores = (x[row_in_x[rows]] @ allowed).reshape(len(rows), folds.n_members, -1)
                found[:, rows] = scores.swapaxes(0, 1)
        return replace(trained, weights=np.ascontiguousarray(weights[:, :n_kept])), fitted

    def _folds(self, plan: CrossFitPlan) -> Folds:
        """Choose the folds to cross-fit by. Scores that the members share need only a few."""
        parts = plan.hash_folds
        folds = plan.folds
        if plan.stream:
            return parts
        if not self.n_classes:
            return folds
        if folds.grouped:  # The parts would split groups and periods.
            return replace(parts, fold=folds.fold % parts.uses.shape[1])
        return parts

    def _descend(
        self,
        x: Matrix,
        row_in_x: NDArray[Any],
        sees_row: list[tuple[NDArray[np.bool_], NDArray[np.int8]]],
        plan: CrossFitPlan,
        schedule: Schedule,
    ) -> None:
        """Train in place.

        Step sizes do not depend on labels, so a regression learns nothing from a row that it does
        not see.
        """
        data = plan.data
        gradient = (_softmax_loss if self.n_classes else _logistic_loss)(plan.class_total)
        rng = np.random.default_rng(0)
        n_steps = min(len(data), max(_FEWEST_STEPS, len(data) // _LARGEST_BATCH))
        for _ in range(schedule.epochs):
            for rows in np.array_split(rng.permutation(len(data)), n_steps):
                batch, features = _compact(x[row_in_x[rows]])
                used = self.weights[features]
                weight = data.sample_weight[rows].astype(np.float32)
                seen = np.vstack([sees[:, fold[rows]] for sees, fold in sees_row]).T

                scores = (batch @ used.reshape(len(used), -1)).reshape(len(rows), *used.shape[1:])
                error = gradient(scores, data.y[rows]) * (weight[:, None] * seen)[:, :, None]

                squares = (batch**2).T @ weight
                self.accumulator[features] += squares
                # Tokens come together, and so their steps add up. Dense features are whitened.
                is_sparse = sparse.issparse(batch)
                overlap = batch.T @ (weight * batch.sum(axis=1)) if is_sparse else squares
                damping = (
                    np.sqrt(1 + self.accumulator[features]) / schedule.rate + _CURVATURE * overlap
                )
                used -= ((batch / damping).T @ error.reshape(len(rows), -1)).reshape(used.shape)
                self.weights[features] = used


def _regressions(folds: Folds) -> tuple[NDArray[np.bool_], NDArray[np.intp]]:
    """Return which folds each regression sees, and (members, folds): which scores those rows."""
    n_folds = folds.uses.shape[1]
    allowed = folds.uses[:, None] & ~np.eye(n_folds, dtype=bool)
    sees, regression = np.unique(allowed.reshape(-1, n_folds), axis=0, return_inverse=True)
    return sees, regression.reshape(-1, n_folds)


def _compact(batch: Matrix) -> tuple[Matrix, Any]:
    """Drop the features that no row of a sparse batch has. Also return those that are left."""
    if isinstance(batch, np.ndarray):
        return batch, slice(None)
    features, position = np.unique(batch.indices, return_inverse=True)
    shape = batch.shape[0], len(features)
    return sparse.csr_array((batch.data, position, batch.indptr), shape), features


def _logistic_loss(class_total: Floats) -> Gradient:
    """Set each group against the rest. A side weighs the square root of its inverse frequency."""
    groups = class_groups(len(class_total))
    inside = class_total @ groups
    sides = np.maximum([class_total.sum() - inside, inside], 1.0)
    side_weight = sides.sum(axis=0) / np.sqrt(sides).sum(axis=0) / np.sqrt(sides)
    class_weight = np.where(groups, side_weight[1], side_weight[0]).astype(np.float32)
    intercept = np.log(sides[1] / sides[0], dtype=np.float32) / 2

    def gradient(scores: Singles, y: NDArray[Any]) -> Singles:
        return (expit(scores + intercept) - groups[y][:, None]) * class_weight[y][:, None]

    return gradient


def _softmax_loss(class_total: Floats) -> Gradient:
    """Have a softmax for each digit. A class weighs the square root of its inverse frequency."""
    digits = scores_of_classes(len(class_total))
    root = np.sqrt(np.maximum(class_total, 1.0))
    class_weight = (class_total.sum() / root.sum() / root).astype(np.float32)
    by_score = np.bincount(digits.ravel(), np.tile(root, len(digits)))
    intercept = np.log(by_score, dtype=np.float32)

    def gradient(scores: Singles, y: NDArray[Any]) -> Singles:
        by_digit = (scores + intercept).reshape(*scores.shape[:2], len(digits), -1)
        error = softmax(by_digit, axis=3).reshape(scores.shape)
        error[np.arange(len(y)), :, digits[:, y]] -= 1
        return error * class_weight[y][:, None, None]

    return gradient


def count_scores(n_classes: int) -> int:
    """Return the number of scores that one column gives."""
    return min(n_classes, _MOST_SCORES)


@cache
def scores_of_classes(n_classes: int) -> NDArray[np.int64]:
    """Return (digits, classes): the scores whose sum speaks for each class.

    Up to 512 classes have a score each. More would take too much memory, so their numbers are
    written with two digits, and there is a score for each value of each digit.
    """
    classes = np.arange(n_classes, dtype=np.int64)
    if n_classes <= _MOST_SCORES:
        return classes[None]
    high, low = np.divmod(classes, _BASE)
    # Adding the low digit spreads the high one, which has few values, over all of its scores.
    return np.stack([low, _BASE + (high + low) % _BASE])
