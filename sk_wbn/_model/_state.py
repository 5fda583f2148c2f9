"""The one value that holds all that a fit has learned, and the decisions that follow from it.

A threshold comes about in this order. `DecisionPolicy.positive` is the class that it refers to.
`FittedModel.held_out` has the rows that it is found on. `tune` finds it there, as a shift of the
logits. `DecisionPolicy.rule` then expresses that on the probabilities under ``prior``.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sk_wbn._decision import (
    DecisionRule,
    HeldOut,
    TunedShift,
    Unavailable,
    by_rarity,
    check_operating_point,
    cost_matrix,
    doubt_of_rarer,
    is_one_sided,
    is_plainly_rarer,
    needs_rows,
    position_of,
    prior_shift,
    tune,
)
from sk_wbn._inspection import Background, DriftProfile
from sk_wbn._network import TrainedEnsemble, to_torch
from sk_wbn._rows import Amounts, DataInfo, LabelledData
from sk_wbn._table import Schema
from sk_wbn._utils._arrays import Floats, softmax
from sk_wbn._utils._display import warn

PREDICT_ONLY = "it was saved with predict_only=True. Use a full copy of the model, or fit it again"

_TIED_ROWS = 2000  # Budget: those whose scores are searched for ties.
_N_STARTS = 9  # Tuned: the priors, from weighted to observed, that a search for a metric tries.


@dataclass(frozen=True)
class FittedModel:
    """The fitted state of a classifier or a regressor. Training on makes a new one."""

    info: DataInfo
    schema: Schema
    class_weight: Floats
    beta: float | None
    ensemble: TrainedEnsemble
    background: Background | None = None
    profile: DriftProfile | None = None
    """What `summarize` keeps for ``explain`` and ``drift``. Old formats may lack either."""

    tuned: dict[str, TunedShift] = field(default_factory=dict)
    """The operating points that are stored with the model, by `DecisionPolicy.key`."""

    shares: Floats | None = None
    """The observed class shares, if a sampler or a recalibration set them apart from the counts."""

    recent: HeldOut | None = None
    """A recalibration's rows, on which operating points are found in place of the held-out ones."""

    unlabelled: HeldOut | None = None
    """Those of a later one without labels, on which a flagged share is found."""

    betas: Floats | None = None
    scores: Floats | None = None
    """The betas that a search has tried, and how they scored."""

    cuts_at_beta: bool = False
    """Whether a search under another prior chose beta by its labels, which `predict` keeps."""

    amounts: Amounts | None = None
    """For a regressor, what the classes stand for."""

    predict_only: bool = False
    tuning_cache: dict[str, TunedShift] = field(default_factory=dict, init=False)
    """Further operating points that have been asked for. They follow from the rest of the state,
    so they are never stored, and two threads would write the same values."""

    @property
    def attributes(self) -> dict[str, Any]:
        """The plain fitted attributes, under their public names."""
        optional = {
            "n_samples_fit_": self.info.n_samples,
            "betas_": self.betas,
            "scores_": self.scores,
        }
        return {
            "classes_": self.info.classes,
            "class_count_": self.info.class_count.copy(),
            "class_weight_": self.class_weight.copy(),
            "beta_": self.beta,
            **self.info.header.attributes,
            **{name: value for name, value in optional.items() if value is not None},
        }

    def offset(self, prior: Any) -> Floats:
        """Return what is added to the mean logits: the intercept, and the shift to ``prior``."""
        if isinstance(prior, str) and prior == "observed" and self.shares is not None:
            prior = self.shares
        shift = prior_shift(prior, self.info.classes, self.info.class_count, self.class_weight)
        return self.ensemble.intercept + shift

    def with_correction(self, correction: Floats) -> "FittedModel":
        """Replace the correction of the intercept."""
        return replace(self, ensemble=replace(self.ensemble, correction=correction))

    def held_out(self, purpose: str) -> HeldOut:
        """Return the rows that thresholds are found on, or say why ``purpose`` cannot be served."""
        held_out = self.recent or self.ensemble.held_out
        if self.predict_only and held_out is None:
            reason = PREDICT_ONLY
        elif held_out is None:
            reason = "its latest training held none out. Fit with early_stopping=True or X_val"
        elif held_out.y is None:  # Old formats.
            reason = "it was stored without their labels. Fit it again"
        elif held_out.n_classes > 1:
            return held_out
        else:
            reason = "a class had too few rows to spare one. Add rows, or pass X_val"
        raise Unavailable(
            f"{purpose} needs held-out rows, and this model has none: {reason}. Or call "
            "recalibrate with recent rows. A threshold or {'cost': matrix} as "
            "operating_point needs none."
        )

    def for_prediction(self) -> "FittedModel":
        """Leave out what only further training and tuning need."""
        ensemble = self.ensemble.for_prediction()
        lean = replace(self, ensemble=ensemble, schema=self.schema.deployed(), predict_only=True)
        return replace(lean, recent=None, unlabelled=None)


@dataclass(frozen=True)
class DecisionPolicy:
    """A fitted classifier under the parameters of these names."""

    fitted: FittedModel
    prior: Any
    operating_point: Any
    pos_label: Any

    @property
    def offset(self) -> Floats:
        """What is added to the mean logits to give the probabilities under ``prior``."""
        return self.fitted.offset(self.prior)

    @property
    def positive(self) -> int:
        """The position of ``pos_label_``, or of the rarest of more than two classes."""
        return positive_class(self.fitted.info, self.pos_label)

    @property
    def key(self) -> str:
        """The name of an operating point that is found on held-out rows."""
        point = self.operating_point
        key = point if isinstance(point, str) else repr({k: float(v) for k, v in point.items()})
        rarest = positive_class(self.fitted.info, None)
        return key if self.positive == rarest else f"{key} of the common class"

    def rule(self) -> DecisionRule:
        """Resolve ``operating_point``."""
        point = self.operating_point
        classes = self.fitted.info.classes
        check_point(point, self.fitted.info, self.pos_label)
        if point is None and self.fitted.cuts_at_beta:
            return DecisionRule.shifted(self.fitted.offset("weighted") - self.offset, self.positive)
        if point is None:
            return DecisionRule(self.positive)
        if needs_rows(point):
            return DecisionRule.shifted(self.tuned().shift - self.offset, self.positive)
        if not isinstance(point, Mapping):
            return DecisionRule(self.positive, float(point))
        # Costs need real probabilities. Shares that the user has given are taken for the real ones.
        real = self.fitted.offset("observed") if isinstance(self.prior, str) else self.offset
        cost = cost_matrix(point["cost"], classes, self.positive)
        return DecisionRule.cheapest(cost, real - self.offset, self.positive)

    def tuned(self) -> TunedShift:
        """Return the shift that meets a target or maximizes a metric on the held-out rows."""
        fitted = self.fitted
        if found := fitted.tuned.get(self.key) or fitted.tuning_cache.get(self.key):
            return found
        unlabelled = fitted.unlabelled if is_flagged_share(self.operating_point) else None
        held_out = unlabelled or fitted.held_out(f"operating_point={self.operating_point!r}")
        starts = np.linspace(fitted.offset("weighted"), fitted.offset("observed"), _N_STARTS)
        found = tune(self.operating_point, held_out, self.positive, list(starts))
        fitted.tuning_cache[self.key] = found
        return found

    def pinned(self, found: TunedShift | None = None) -> FittedModel:
        """Return the model with its operating point among those that are stored."""
        check_point(self.operating_point, self.fitted.info, self.pos_label)
        if not needs_rows(self.operating_point):
            return self.fitted
        return replace(self.fitted, tuned=self.fitted.tuned | {self.key: found or self.tuned()})

    def rates(self, mean_logits: Floats) -> tuple[float, float]:
        """Return the positive class's mean probability in these rows, and the share flagged."""
        logits = mean_logits + self.offset[:, None]
        risk = softmax(logits)[:, self.positive]
        flagged = self.rule().decide(logits) == self.positive
        return float(risk.mean()), float(flagged.mean())

    def warn_of_ties(self, data: LabelledData) -> None:
        """Warn if so many rows score alike that no threshold comes near a budget.

        The held-out rows hide that, as each member gives them other scores.
        """
        point = self.operating_point
        if not (isinstance(point, Mapping) and point.keys() & {"flagged", "fpr"}):
            return
        ((rate, budget),) = point.items()
        rows = data.unbiased
        index = rows.index[(rows.y != self.positive) | (rate == "flagged")]
        index = index[:: 1 + len(index) // _TIED_ROWS]
        ensemble = self.fitted.ensemble
        folded = ensemble.folded(np.float32)
        x = to_torch(ensemble.encoder.encode(data.table, index), folded.biases[0].device)
        odds = np.diff(folded(x).numpy(force=True))[:, 0].round(5) * (1 if self.positive else -1)
        tied = np.mean(odds == np.quantile(odds, 1 - budget, method="lower"))
        if tied > max(budget / 2, 10 / len(odds)):
            warn(
                f"operating_point={point!r} cannot be met, as {tied:.0%} of the rows have the same "
                "score at its threshold, and are flagged all or none. Add columns that part them."
            )

    def warn_if_shaky(self) -> None:
        """Warn of a valid operating point that cannot be met, or rests on few rows."""
        if needs_rows(self.operating_point) and (caution := self.tuned().caution):
            warn(f"operating_point={self.operating_point!r} {caution}")


def is_flagged_share(point: Any) -> bool:
    """Tell whether an operating point is a share of the rows to flag, which needs no labels."""
    return isinstance(point, Mapping) and "flagged" in point


def positive_class(info: DataInfo, pos_label: Any) -> int:
    """Return the position of the class that ``pos_label`` names, or else of the rarest."""
    if pos_label is not None:
        return position_of(pos_label, info.classes)
    return int(by_rarity(info.class_rows)[0]) if info.record.rare is None else info.record.rare


def check_point(point: Any, info: DataInfo, pos_label: Any) -> None:
    """Refuse an invalid operating point, or one that rests on a guess of the rare class."""
    check_operating_point(point, info.classes)
    if is_one_sided(point):
        check_rare_class(f"operating_point={point!r}", info, pos_label)


def check_rare_class(what: str, info: DataInfo, pos_label: Any) -> None:
    """Refuse ``what``, which depends on the positive class, if that is not known."""
    if pos_label is None and info.record.doubt:
        raise ValueError(
            f"{what} refers to the rare class, but {info.record.doubt}. Set pos_label to one of "
            f"{info.classes.tolist()}. If these are not the real class shares, also pass real rows "
            "as X_val or to recalibrate, as a precision or a flagged share depends on the shares."
        )


def with_rare_class(info: DataInfo, weights: Floats) -> DataInfo:
    """Note the class that ``pos_label=None`` stands for, and any doubt about it."""
    rare = int(by_rarity(info.class_rows, weights)[0])
    doubt = doubt_of_rarer(info.class_rows, weights)
    return replace(info, record=replace(info.record, rare=rare, doubt=doubt))


def with_doubt_settled(info: DataInfo, real: LabelledData) -> DataInfo:
    """Let rows that no sampler has touched end that doubt. If they cannot, return ``info``."""
    rows = real.class_rows()
    record = replace(info.record, rare=int(rows.argmin()), doubt="")
    was_open = info.record.doubt or doubt_of_rarer(info.class_rows, info.class_count)
    is_news = (record.rare, "") != (info.record.rare, info.record.doubt)
    is_settled = was_open and is_news and is_plainly_rarer(rows, real.class_counts())
    return replace(info, record=record) if is_settled else info
