"""How the estimators for tables are cloned, tagged, pickled and found to be fitted."""

import copy
from typing import Any, ClassVar, Self

from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.utils import Tags

from sk_wbn._persistence._pickling import PickledByPublicName
from sk_wbn._persistence._storing import pickled_state, restore_pickled


class TableEstimatorMixin(PickledByPublicName):
    """The estimator gives its fitted state by ``_to_tree``, and takes it by ``_from_tree``."""

    _in_tree: ClassVar[tuple[str, ...]]
    """The attributes that hold that state."""

    preprocess: bool
    callbacks: Any
    # So a search that routes groups to its splitter routes them here too, unasked.
    __metadata_request__fit: ClassVar[dict[str, bool]] = {"groups": True}

    def __sklearn_is_fitted__(self) -> bool:
        raise NotImplementedError

    def _check_fitted(self) -> None:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet. Call fit first.")

    def __sklearn_clone__(self) -> Self:
        """Share the callbacks, which fit never changes, as their handles cannot be copied."""
        bare = object.__new__(type(self))
        bare.__dict__ = {**vars(self), "callbacks": None}
        twin = BaseEstimator.__sklearn_clone__(bare)
        twin.callbacks = copy.copy(self.callbacks)
        return twin

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()  # type: ignore[misc]
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = bool(self.preprocess)
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return pickled_state(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        restore_pickled(self, state)
