"""Look into a fitted model: explanations, importances and drift."""

from sk_wbn._inspection._drift import Drift, DriftProfile, Histogram, Magnitudes
from sk_wbn._inspection._explanation import Explanation, Secant, contributions
from sk_wbn._inspection._importance import Background, permuted_logits
