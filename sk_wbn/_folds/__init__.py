"""Deal folds: decide which members train on a row and which hold it out."""

from sk_wbn._folds._deal import Folds, bounded_sample, content_folds, count_folds, stratified_folds
from sk_wbn._folds._groups import encode_groups, find_copies, fingerprints
from sk_wbn._folds._periods import by_period

__all__ = [
    "Folds",
    "bounded_sample",
    "by_period",
    "content_folds",
    "count_folds",
    "encode_groups",
    "find_copies",
    "fingerprints",
    "stratified_folds",
]
