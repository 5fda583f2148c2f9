"""The fitted state, the steps of a fit that make it, and the decisions that it takes."""

from sk_wbn._model._cautions import (
    has_classes,
    note_distance,
    note_suspects,
    warn_of_chance,
    warn_of_odd_labels,
    warn_of_other_shares,
    warn_of_singleton_classes,
    warn_of_small_counts,
)
from sk_wbn._model._monotonic_cst import check_unchanged, note_contrary_signs, signs_of, with_signs
from sk_wbn._model._recalibration import (
    TRUSTED_ROWS,
    recalibrate,
    warn_of_weak_evidence,
    with_flagged_share,
)
