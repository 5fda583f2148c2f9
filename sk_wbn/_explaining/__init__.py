"""Explain: share a fitted model's logits out among the user's columns."""

from sk_wbn._explaining._attribution import Background, Secant, contributions
from sk_wbn._explaining._explanation import Explanation

__all__ = ["Background", "Explanation", "Secant", "contributions"]
