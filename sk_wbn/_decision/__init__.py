"""Decide: from logits to probabilities, thresholds and labels."""

from sk_wbn._decision._curve import OperatingCurve
from sk_wbn._decision._held_out import Cuts, HeldOut, Unavailable, quantile_map_of
from sk_wbn._decision._logits import Finish, LogitClassifier, Recorded, softmax
from sk_wbn._decision._operating_point import (
    DecisionRule,
    check_operating_point,
    is_one_sided,
    needs_rows,
)
from sk_wbn._decision._positive import (
    ONE_SIDED_METRICS,
    by_rarity,
    doubt_of_rarer,
    is_nearly_even,
    is_plainly_rarer,
    position_of,
)
from sk_wbn._decision._tuning import Tuned, tune

__all__ = [
    "ONE_SIDED_METRICS",
    "Cuts",
    "DecisionRule",
    "Finish",
    "HeldOut",
    "LogitClassifier",
    "OperatingCurve",
    "Recorded",
    "Tuned",
    "Unavailable",
    "by_rarity",
    "check_operating_point",
    "doubt_of_rarer",
    "is_nearly_even",
    "is_one_sided",
    "is_plainly_rarer",
    "needs_rows",
    "position_of",
    "quantile_map_of",
    "softmax",
    "tune",
]
