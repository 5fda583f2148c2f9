"""Decide: from logits to probabilities, thresholds and labels."""

from sk_wbn._decision._curve import OperatingCurve
from sk_wbn._decision._held_out import Cuts, HeldOut, Unavailable, quantile_map_of
from sk_wbn._decision._logits import Finish, LogitClassifier, Recorded, softmax
from sk_wbn._decision._operating_point import DecisionRule, check_operating_point, needs_rows
from sk_wbn._decision._tuning import Tuned, tune

__all__ = [
    "Cuts",
    "DecisionRule",
    "Finish",
    "HeldOut",
    "LogitClassifier",
    "OperatingCurve",
    "Recorded",
    "Tuned",
    "Unavailable",
    "check_operating_point",
    "needs_rows",
    "quantile_map_of",
    "softmax",
    "tune",
]
