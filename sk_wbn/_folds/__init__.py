"""Deal folds: decide which members train on a row and which hold it out."""

from sk_wbn._folds._deal import Folds, bounded_sample, content_folds, count_folds, stratified_folds
from sk_wbn._folds._groups import encode_groups, find_copies, fingerprints
from sk_wbn._folds._periods import folds_in_time

__all__ = [
    "Folds",
    "bounded_sample",
    "content_folds",
    "count_folds",
    "encode_groups",
    "find_copies",
    "fingerprints",
    "folds_in_time",
    "stratified_folds",
]
