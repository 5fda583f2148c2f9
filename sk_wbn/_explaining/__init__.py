"""Explain: share a fitted model's logits out among the user's columns."""

from sk_wbn._explaining._attribution import Background, Secant, contributions
from sk_wbn._explaining._explanation import Explanation
from sk_wbn._explaining._importance import after_swaps

__all__ = ["Background", "Explanation", "Secant", "after_swaps", "contributions"]
