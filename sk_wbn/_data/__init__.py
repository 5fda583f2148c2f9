"""The rows of a fit: its arguments, their labels, their folds, and draws from lazy frames."""

from sk_wbn._data._amounts import Amounts, are_averages
from sk_wbn._data._arguments import FitArguments, declared_columns
from sk_wbn._data._drawing import count_undrawn, load_arguments
from sk_wbn._data._engines import Dask, Outputs, engine_of
from sk_wbn._data._folds import (
    Folds,
    count_folds,
    encode_groups,
    find_copies,
    fingerprints,
    hash_folds,
    undersample,
)
from sk_wbn._data._info import SINCE_LAST, DataInfo, Header, TrainingRecord
from sk_wbn._data._labelled_rows import LabelledData
from sk_wbn._data._labels import (
    check_amounts,
    check_labels,
    check_rows,
    check_sample_weight,
    check_several,
    class_numbers,
    encode_known_labels,
    encode_labels,
    find_classes,
    portable_labels,
)
from sk_wbn._data._lazy_scoring import batches_of, on_workers, with_outputs
from sk_wbn._data._resampling import Children, split_off_children
from sk_wbn._data._time import examine_time, make_folds, unlearnable, with_time
