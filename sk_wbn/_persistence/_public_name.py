"""Keep private module paths out of pickles, so that those modules stay free to move."""

import sys
from typing import Any, SupportsIndex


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
