"""Export: write a fitted model as an ONNX graph. Importing this needs the extra ``onnx``."""

from sk_wbn._exporting._columns import Feed
from sk_wbn._exporting._export import Export

__all__ = ["Export", "Feed"]
