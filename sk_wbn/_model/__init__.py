"""The fitted state, the steps that make it, and the decisions that follow from it.

A fit is `prepare`, `train`, `calibrate` and `summarize`. Each returns a value and changes none that
it was given, so a fit that fails leaves an estimator as it was.
"""

from sk_wbn._model._policy import DecisionPolicy, check_point, check_rare_class, positive_class
from sk_wbn._model._prepare import (
    ReadingOptions,
    examine,
    prepare,
    prepare_chunk,
    read_first,
    with_groups,
)
from sk_wbn._model._recalibration import is_flagged_share, recalibrate
from sk_wbn._model._state import PREDICT_ONLY, FittedModel
from sk_wbn._model._steps import Observe, calibrate, summarize, train, update
