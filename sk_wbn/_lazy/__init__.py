"""Tables that are not in memory: an engine draws rows to fit on, and serves batches to score."""

from sk_wbn._lazy._batches import batches_of, is_dask, on_workers
from sk_wbn._lazy._draw import Data, draw
from sk_wbn._lazy._undrawn import count_undrawn

__all__ = ["Data", "batches_of", "count_undrawn", "draw", "is_dask", "on_workers"]
