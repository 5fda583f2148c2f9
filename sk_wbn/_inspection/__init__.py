"""Look into a fitted model: explanations, importances and drift."""

from sk_wbn._inspection._attribution import Secant, contributions
from sk_wbn._inspection._drift import Drift
from sk_wbn._inspection._explanation import Explanation
from sk_wbn._inspection._histogram import Histogram
from sk_wbn._inspection._importance import Background, permuted_logits
from sk_wbn._inspection._profile import DriftProfile, Magnitudes
