"""The one value that holds all that a fit has learned."""

from dataclasses import dataclass, field, replace
from typing import Any

from sk_wbn._columns import Schema
from sk_wbn._data import Amounts, DataInfo
from sk_wbn._decision import HeldOut, TunedShift, Unavailable, prior_shift
from sk_wbn._ensemble import TrainedEnsemble
from sk_wbn._inspection import Background, DriftProfile
from sk_wbn._utils._arrays import Floats

PREDICT_ONLY = "it was saved with predict_only=True. Use a full copy of the model, or fit it again"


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
            "class_count_": self.info.class_count,
            "class_weight_": self.class_weight,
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
        return replace(self, ensemble=ensemble, recent=None, predict_only=True)
