"""Tables that are not in memory: an engine draws rows to fit on, and serves batches to score."""

from sk_wbn._lazy._batches import batches_of, on_workers, with_outputs
from sk_wbn._lazy._data import Data
from sk_wbn._lazy._draw import draw
from sk_wbn._lazy._engines import Dask, Outputs, engine_of
from sk_wbn._lazy._undrawn import count_undrawn

__all__ = [
    "Dask",
    "Data",
    "Outputs",
    "batches_of",
    "count_undrawn",
    "draw",
    "engine_of",
    "on_workers",
    "with_outputs",
]
