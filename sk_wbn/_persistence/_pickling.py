"""The names under which pickles and skops files find this package's classes."""

import sys
from importlib import import_module
from typing import Any, SupportsIndex

# Old formats: pickled nets and results, and skops files, name the private module of each class.
# So a module that they name must stay where it is, or be listed here for good.
_MOVED = {
    "_comparison._plots": "_comparison._result",
    "_decision._curve": "_decision._held_out",
    "_ensemble._loss": "_ensemble._module",
    "_explaining": "_inspection",
    "_explaining._explanation": "_inspection._explanation",
    "_monitoring": "_inspection",
    "_monitoring._drift": "_inspection._drift",
    "_threads": "_utils._resources",
    "_training._ensemble_net": "_training._net",
    "nn._hidden": "_ensemble._layer",
    "nn._loss": "_ensemble._module",
    "nn._mlp": "_ensemble._module",
}


def alias_moved_modules() -> None:
    """Let each old path lead to the module that now has its classes."""
    for old, new in _MOVED.items():
        sys.modules[f"sk_wbn.{old}"] = import_module(f"sk_wbn.{new}")


def public(name: str) -> Any:
    """Return what ``sk_wbn`` exports under this name."""
    return getattr(sys.modules["sk_wbn"], name, None)


def is_public(cls: type) -> bool:
    """Tell whether ``cls`` is one that ``sk_wbn`` exports."""
    return public(cls.__name__) is cls


def _blank(name: str) -> Any:
    """Make an empty instance of a public class. Pickles call this, as ``sk_wbn._blank``."""
    return object.__new__(public(name))


_blank.__module__ = "sk_wbn"


class PickledByPublicName:
    """Pickles an instance of a public class under that class's public name."""

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        if is_public(type(self)):
            return _blank, (type(self).__name__,), self.__getstate__()
        return super().__reduce_ex__(protocol)
