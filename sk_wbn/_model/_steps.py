"""The steps of a fit that follow `prepare`: train, calibrate and summarize."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from sk_wbn._data import DataInfo
from sk_wbn._decision import fit_correction
from sk_wbn._ensemble import TrainedEnsemble
from sk_wbn._inspection import Background, DriftProfile
from sk_wbn._model._cautions import warn_of_chance
from sk_wbn._model._state import FittedModel
from sk_wbn._training import Observer, PreparedFit, Report, Settings, train_on_chunk, train_on_table
from sk_wbn._utils._arrays import Floats
from sk_wbn._weighting import weights_from_counts

# Makes what watches a run, given a function that wraps the networks so far as a whole model.
Observe = Callable[[Callable[[TrainedEnsemble], FittedModel]], Observer]


def train(
    prepared: PreparedFit, settings: Settings, observe: Observe | None = None, title: str = ""
) -> FittedModel:
    """Compute the class weights, and train the networks with them. ``title`` starts each report."""
    class_weight, beta = _class_weights(prepared.info, settings)
    data = prepared.data
    shares = data.class_counts() / data.class_counts().sum() if prepared.children else None
    known = prepared.info, data.table.schema, class_weight, beta
    as_model = partial(FittedModel, *known, shares=shares)
    observers: list[Observer] = [Report(title)] if settings.verbose else []
    if observe:
        observers.append(observe(as_model))
    return as_model(train_on_table(prepared, settings, class_weight, observers))


def calibrate(fitted: FittedModel, prepared: PreparedFit, settings: Settings) -> FittedModel:
    """Correct the intercept, so that each class gets its weighted share on the held-out rows."""
    ensemble = fitted.ensemble
    if ensemble.held_out is None or not settings.correct_intercept:
        return fitted
    sizes = fitted.class_weight * fitted.info.class_count
    logits = ensemble.held_out.logits
    seed = fitted.info.record.seed
    return fitted.with_correction(
        fit_correction(logits, prepared.held_out, ensemble.shift, sizes, seed)
    )


def summarize(fitted: FittedModel, prepared: PreparedFit, settings: Settings) -> FittedModel:
    """Keep what ``explain`` and ``drift`` need of the training rows."""
    ensemble = fitted.ensemble
    data = prepared.data
    if ensemble.held_out is not None:
        warn_of_chance(prepared.held_out, ensemble.held_out.logits)
    n_draws = ensemble.net.n_epochs * settings.rows_per_epoch(data)
    background = Background.of(ensemble, data, prepared.cross_fit, n_draws)
    profile = DriftProfile.of(ensemble, background, data, prepared.cross_fit)
    return replace(fitted, background=background, profile=profile)


def update(previous: FittedModel | None, prepared: PreparedFit, settings: Settings) -> FittedModel:
    """Train on a stream's chunk, and take it into the summaries. Nothing is held out."""
    info = prepared.info
    chunk = prepared.data
    class_weight, beta = _class_weights(info, settings)
    ensemble = train_on_chunk(prepared, settings, class_weight)
    fitted = FittedModel(info, chunk.table.schema, class_weight, beta, ensemble)
    earlier = previous or fitted
    background = Background.after_chunk(
        earlier.background, ensemble, chunk, prepared.cross_fit, info.record.n_rows
    )
    profile = DriftProfile.after_chunk(
        earlier.profile, ensemble, background, chunk, prepared.cross_fit
    )
    kept = {name: getattr(earlier, name) for name in ("shares", "betas", "scores", "cuts_at_beta")}
    return replace(fitted, background=background, profile=profile, **kept)


def _class_weights(info: DataInfo, settings: Settings) -> tuple[Floats, float | None]:
    return weights_from_counts(info.classes, info.class_count, settings.class_weight, settings.beta)
