"""Encode: from numbers and category codes to the inputs of the networks."""

from sk_wbn._encoding._bins import Bins
from sk_wbn._encoding._contrasts import Contrasts
from sk_wbn._encoding._encoder import Encoder
from sk_wbn._encoding._evidence import CrossFit, Evidence, Levels, NonZeros
from sk_wbn._encoding._scaling import Scaler
from sk_wbn._encoding._tally import Tally

__all__ = [
    "Bins",
    "Contrasts",
    "CrossFit",
    "Encoder",
    "Evidence",
    "Levels",
    "NonZeros",
    "Scaler",
    "Tally",
]
