"""The fitted state, the steps that make it, and the decisions that follow from it.

A fit is `prepare`, `train`, `calibrate` and `summarize`. Each returns a value and changes none that
it was given, so a fit that fails leaves an estimator as it was.
"""

from sk_wbn._model._reading import ReadingOptions, examine, read_first, read_table, with_groups
from sk_wbn._model._recalibration import recalibrate
from sk_wbn._model._state import (
    PREDICT_ONLY,
    DecisionPolicy,
    FittedModel,
    check_point,
    check_rare_class,
    is_flagged_share,
    positive_class,
)
from sk_wbn._model._steps import (
    Observe,
    calibrate,
    prepare,
    prepare_chunk,
    summarize,
    train,
    update,
)
