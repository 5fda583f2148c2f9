"""Neural network classifiers for imbalanced classes, with weighted batch normalization.

The method is that of Yasuda, Yeo and Ueno (2020), https://arxiv.org/abs/2001.01433. Its sections:

- 2, the weighted loss: `nn._functional.weighted_loss`
- 2.1, inverse class frequency: `_weighting.inverse_class_frequency`
- 2.2, the class-balanced loss: `_weighting.class_balanced`
- 3, batch normalization: the functions of section 4, with equal weights
- 3.1, the statistics for inference: `_network._ensemble.EnsembleMLP.restart_statistics`
- 4.1, Z_r and G_r: `nn._functional.batch_shares`
- 4.1, the weighted mean and variance: `nn._functional.normalize`
- 4.1, back propagation: `nn._functional.normalize_backward`
- 3.3 and 4.2, the experiments' network: `_estimators._mlp.WBNMLPClassifier.from_paper`

The rest of the package is mapped in docs/contributing.md.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

from sk_wbn import datasets as datasets
from sk_wbn._decision import OperatingCurve
from sk_wbn._evaluation._comparison import Comparison
from sk_wbn._evaluation._evaluate import evaluate
from sk_wbn._evaluation._evaluation import Evaluation
from sk_wbn._format import _blank as _blank
from sk_wbn._format import alias_moved_modules as _alias_moved_modules
from sk_wbn._history._joiner import HistoryJoiner
from sk_wbn._history._transformer import EntityHistory
from sk_wbn._table import ColumnReport, ColumnWarning
from sk_wbn._version import __version__ as __version__
from sk_wbn._weighting import compute_class_weights

if TYPE_CHECKING:
    from sk_wbn._estimators._base import load
    from sk_wbn._estimators._cv import WBNMLPClassifierCV
    from sk_wbn._estimators._mlp import WBNMLPClassifier
    from sk_wbn._estimators._net import WBNNetClassifier
    from sk_wbn._estimators._regressor import WBNMLPRegressor
    from sk_wbn._estimators._table_encoder import TableEncoder
    from sk_wbn._evaluation._compare import compare_resamplers
    from sk_wbn._inspection import Drift, Explanation
    from sk_wbn._io._skl2onnx import register_skl2onnx

# These need torch, so they are imported when they are first used. A history can do without.
_WITH_TORCH = {
    "Drift": "_inspection",
    "Explanation": "_inspection",
    "TableEncoder": "_estimators._table_encoder",
    "WBNMLPClassifier": "_estimators._mlp",
    "WBNMLPClassifierCV": "_estimators._cv",
    "WBNMLPRegressor": "_estimators._regressor",
    "WBNNetClassifier": "_estimators._net",
    "compare_resamplers": "_evaluation._compare",
    "load": "_estimators._base",
    "register_skl2onnx": "_io._skl2onnx",
}

__all__ = [
    "ColumnReport",
    "ColumnWarning",
    "Comparison",
    "Drift",
    "EntityHistory",
    "Evaluation",
    "Explanation",
    "HistoryJoiner",
    "OperatingCurve",
    "TableEncoder",
    "WBNMLPClassifier",
    "WBNMLPClassifierCV",
    "WBNMLPRegressor",
    "WBNNetClassifier",
    "compare_resamplers",
    "compute_class_weights",
    "evaluate",
    "load",
    "register_skl2onnx",
]


def __getattr__(name: str) -> Any:
    if name == "nn":
        return _import_module("sk_wbn.nn")
    if name not in _WITH_TORCH:
        raise AttributeError(f"module 'sk_wbn' has no attribute {name!r}")
    return getattr(_import_module(f"sk_wbn.{_WITH_TORCH[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__", "datasets", "nn"]


_alias_moved_modules()
