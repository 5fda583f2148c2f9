"""Monitor: compare new rows with the training rows, and recalibrate on them."""

from sk_wbn._monitoring._drift import Drift
from sk_wbn._monitoring._histogram import Histogram
from sk_wbn._monitoring._magnitudes import Magnitudes
from sk_wbn._monitoring._profile import Profile
from sk_wbn._monitoring._recalibration import (
    ENOUGH_ROWS,
    recalibrate,
    warn_of_weak_evidence,
    with_flagged_share,
)

__all__ = [
    "ENOUGH_ROWS",
    "Drift",
    "Histogram",
    "Magnitudes",
    "Profile",
    "recalibrate",
    "warn_of_weak_evidence",
    "with_flagged_share",
]
