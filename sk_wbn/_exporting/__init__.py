"""Export: write a fitted model as an ONNX graph. Importing this needs the extra ``onnx``."""

from sk_wbn._exporting._export import Export
from sk_wbn._exporting._reading import Feed
