"""The networks of `WBNMLPClassifier`, as one torch module."""

from sk_wbn._ensemble._folded import Folded
from sk_wbn._ensemble._layer import grad_buffer
from sk_wbn._ensemble._module import (
    ACTIVATIONS,
    STATISTICS_HORIZON,
    Architecture,
    EnsembleMLP,
    MemberCrossEntropy,
)
from sk_wbn._ensemble._monotone import SignBounds
from sk_wbn._ensemble._trained import TrainedEnsemble, rows_per_pass, to_torch
