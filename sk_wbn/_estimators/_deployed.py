"""What keeps a fitted estimator right after deployment: noticing drift, and recalibrating."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from sk_wbn._columns import Table, warn_of
from sk_wbn._data import FitArguments, LabelledData, check_rows, check_sample_weight, encode_labels
from sk_wbn._decision import (
    TunedShift,
    Unavailable,
    check_operating_point,
    is_plainly_rarer,
    needs_rows,
)
from sk_wbn._estimators._fitted import FittedWBNMLP
from sk_wbn._inspection import Drift
from sk_wbn._model import TRUSTED_ROWS, recalibrate, warn_of_weak_evidence, with_flagged_share
from sk_wbn._utils._arrays import Floats, softmax
from sk_wbn._utils._resources import one_thread


class DeployedWBNMLP(FittedWBNMLP):
    """Adds what takes new rows, but leaves the networks as they are."""

    @one_thread()
    def drift(self, X: Any) -> Drift:
        """Compare these rows with the training rows. It needs no labels.

        Parameters
        ----------
        X : array-like, sparse matrix or DataFrame of shape (n_samples, n_features)
            Recent rows, with the columns seen in ``fit``.

        Returns
        -------
        Drift
            How far each column has moved, and what that does to the score. It prints and plots.
        """
        model, profile = self._fitted_model(), self._profile
        if profile is None or self._background is None:
            raise Unavailable(
                "This model has kept no summary of its training rows, which drift needs. It was "
                "stored by an older release, or has only seen chunks of under 50 rows. Refit it."
            )
        table, rule, rates = self._read_recent(X, False), self._rule(quiet=True), []
        then = model.slope * profile.logits.astype(np.float64)
        for bare in (then, model.mean_logits(table)):
            logits = bare + self._offset()[:, None]
            risk, flagged = (
                softmax(logits)[:, self._positive],
                rule.decide(logits) == self._positive,
            )
            rates.append((float(risk.mean()), float(flagged.mean())))
        label = self.classes_.tolist()[self._positive]
        profile = profile.towards(self._positive)
        return Drift(profile, model, self._background, table, list(self.columns_), label, rates)

    def recalibrate(
        self, X: Any, y: ArrayLike | None = None, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Set the probabilities and the operating point from recent rows, without training.

        The logits get a new slope and intercepts, so the ranking of two classes stays as it is.
        ``prior="observed"`` then means the class shares of these rows, and targets and
        `operating_curve` rest on them. A class with fewer than 30 rows leans on the old
        calibration, with a warning. If a sampler had left the rare class in doubt, these rows
        settle it. A failure leaves the model as it was.

        Parameters
        ----------
        X : array-like, sparse matrix or DataFrame of shape (n_samples, n_features)
            Rows that the model has not been trained on.
        y : array-like of shape (n_samples,) or str, default=None
            Their labels, or that column's name. Without them, only a ``"flagged"`` target moves.
        sample_weight : array-like of shape (n_samples,) or str, default=None
            Their weights, or that column's name.

        Returns
        -------
        self
            The recalibrated estimator.
        """
        self._fitted_model()
        point = self.operating_point
        check_operating_point(point, len(self.classes_))
        is_budget = isinstance(point, Mapping) and "flagged" in point
        if y is None and not is_budget:
            raise ValueError(
                "Without y, recalibrate can only move an operating_point such as "
                f"{{'flagged': 0.05}}, but it is {point!r}. Pass the labels."
            )
        arguments = FitArguments(X, y, sample_weight).as_vectors()
        y, sample_weight = arguments.y, arguments.sample_weight
        table = self._read_recent(arguments.X, True)
        logits = self._model.mean_logits(table)
        with self._all_or_nothing():
            if y is not None:
                index, labels, weight = check_rows(table.n_rows, y, sample_weight)
                codes = encode_labels(labels, self.classes_).astype(np.int16)
                rows = LabelledData(table, index, codes, weight, len(self.classes_))
                self._settle_rare_class(rows)
                logits = logits * self._calibrate_on(rows, logits[:, index], not is_budget)
            if is_budget:
                weight = check_sample_weight(sample_weight, table.n_rows)
                used = weight > 0
                self._set_tuned(
                    with_flagged_share(point, logits[:, used], weight[used], self._positive)
                )
            self._rule()
        return self

    def _calibrate_on(self, rows: LabelledData, logits: Floats, leans: bool) -> float:
        """Return the factor on the logits. With few rare rows, a tuned point ``leans`` too."""
        old, point, earlier = self._model, self.operating_point, None
        if leans and needs_rows(point) and rows.n_rare < TRUSTED_ROWS:
            with suppress(Unavailable):
                self._rule(quiet=True)
                earlier = old.tuned[self._point_key()].shift
        new, trust = recalibrate(old, rows, logits, self._offset("observed"))
        if trust:  # The new intercept is for the observed shares, and the model's is not.
            self._model = new
            to_observed = self._offset("observed") - new.intercept
            self._model = replace(new, correction=new.correction - to_observed)
        factor = new.slope / old.slope
        if earlier is not None:
            self._rule(quiet=True)
            shift = self._model.tuned[self._point_key()].shift
            self._set_tuned(TunedShift(trust * shift + (1 - trust) * factor * earlier))
        warn_of_weak_evidence(rows, logits, self.classes_.tolist())
        return factor

    def _settle_rare_class(self, real: LabelledData) -> None:
        """Let rows that no sampler has touched end a doubt about which class is the rare one."""
        rows, weights = real.class_rows(), real.class_counts()
        if self._ledger.doubt and is_plainly_rarer(rows, weights):
            self._ledger = replace(self._ledger, rare=int(rows.argmin()), doubt="")
            if self.__sklearn_is_fitted__():
                self._model = replace(self._model, tuned={})

    @contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        """Undo a block that fails. It must replace fitted objects, and not change them."""
        before = dict(vars(self))
        try:
            with one_thread():
                yield
        except BaseException:
            self.__dict__ = before
            raise

    def _read_recent(self, X: Any, watch: bool) -> Table:
        table = self._read_new(X, watch=watch)[1]
        warn_of(table.notes)
        if not table.n_rows:
            raise ValueError("X has no rows. Pass some recent ones.")
        return table

    def _set_tuned(self, found: TunedShift) -> None:
        tuned = self._model.tuned | {self._point_key(): found}
        self._model = replace(self._model, tuned=tuned)
