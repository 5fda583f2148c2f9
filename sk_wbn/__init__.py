"""Neural network classifiers for imbalanced classes, with weighted batch normalization."""

from sk_wbn._columns import ColumnReport, ColumnWarning
from sk_wbn._comparison._compare import compare_resamplers
from sk_wbn._comparison._result import Comparison
from sk_wbn._decision import OperatingCurve
from sk_wbn._estimators._base import load
from sk_wbn._estimators._cv import WBNMLPClassifierCV
from sk_wbn._estimators._mlp import WBNMLPClassifier
from sk_wbn._estimators._skl2onnx import register_skl2onnx
from sk_wbn._history._transformer import EntityHistory
from sk_wbn._inspection import Drift, Explanation
from sk_wbn._own_network._net import WBNNetClassifier
from sk_wbn._persistence._pickling import _blank as _blank
from sk_wbn._persistence._pickling import alias_moved_modules as _alias_moved_modules
from sk_wbn._regression._regressor import WBNMLPRegressor
from sk_wbn._version import __version__ as __version__
from sk_wbn._weighting import compute_class_weights

__all__ = [
    "ColumnReport",
    "ColumnWarning",
    "Comparison",
    "Drift",
    "EntityHistory",
    "Explanation",
    "OperatingCurve",
    "WBNMLPClassifier",
    "WBNMLPClassifierCV",
    "WBNMLPRegressor",
    "WBNNetClassifier",
    "compare_resamplers",
    "compute_class_weights",
    "load",
    "register_skl2onnx",
]

_alias_moved_modules()
