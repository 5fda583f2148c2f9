"""The rows of a fit: its arguments, their labels, their folds, and draws from lazy frames."""

from sk_wbn._rows._amounts import Amounts
from sk_wbn._rows._arguments import DataInfo, FitArguments, Header, TrainingRecord
from sk_wbn._rows._folds import (
    Folds,
    count_folds,
    encode_groups,
    find_copies,
    fingerprints,
    hash_folds,
    make_folds,
    undersample,
    unlearnable,
    with_time,
)
from sk_wbn._rows._labels import (
    LabelledData,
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
from sk_wbn._rows._lazy import Outputs, batches_of, engine_of, load_arguments, with_outputs
from sk_wbn._rows._resampling import Children, split_off_children
