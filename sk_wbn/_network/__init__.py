"""The networks of `WBNMLPClassifier` as one torch module, and their training through skorch."""

from sk_wbn._network._batches import OVERSAMPLING_POWER, Sampler
from sk_wbn._network._continuing import (
    needing_validation,
    point_scorers,
    progress_of,
    restore,
    with_new_levels,
)
from sk_wbn._network._ensemble import ACTIVATIONS, Architecture, EnsembleMLP
from sk_wbn._network._net import InterruptibleNet, Observer, StopTraining, make_net
from sk_wbn._network._train import (
    OPTIMIZERS,
    PreparedFit,
    Settings,
    check_memory,
    is_optimizer,
    torch_optimizer,
    train_on_chunk,
    train_on_table,
)
from sk_wbn._network._trained import Folded, TrainedEnsemble, to_torch
