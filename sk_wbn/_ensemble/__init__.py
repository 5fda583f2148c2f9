"""The networks of `WBNMLPClassifier`, as one torch module."""

from sk_wbn._ensemble._folded import Folded
from sk_wbn._ensemble._layer import grad_buffer
from sk_wbn._ensemble._loss import MemberCrossEntropy
from sk_wbn._ensemble._module import ACTIVATIONS, STATISTICS_HORIZON, Architecture, EnsembleMLP
from sk_wbn._ensemble._monotone import SignBounds

__all__ = [
    "ACTIVATIONS",
    "STATISTICS_HORIZON",
    "Architecture",
    "EnsembleMLP",
    "Folded",
    "MemberCrossEntropy",
    "SignBounds",
    "grad_buffer",
]
