"""Decide: from logits to probabilities, thresholds and labels."""

from sk_wbn._decision._calibration import corrected_intercept, fit_correction, fit_line, prior_shift
from sk_wbn._decision._held_out import (
    HeldOut,
    OperatingCurve,
    ThresholdSweep,
    Unavailable,
    is_nearly_even,
    quantile_map_of,
    wilson_interval,
)
from sk_wbn._decision._operating_point import (
    DecisionRule,
    TunedShift,
    by_rarity,
    check_operating_point,
    cost_matrix,
    doubt_of_rarer,
    is_one_sided,
    is_plainly_rarer,
    needs_rows,
    position_of,
    tune,
)
from sk_wbn._decision._scorers import ONE_SIDED_METRICS, Renamed, scorer_for
