"""Train networks through skorch: batches, the weighted step and stopping."""

from sk_wbn._training._batches import OVERSAMPLING_POWER, Sampler
from sk_wbn._training._callbacks import needing_validation, point_scorers
from sk_wbn._training._continuing import progress_of, restore, with_new_levels
from sk_wbn._training._net import InterruptibleNet, StopTraining, make_net
from sk_wbn._training._report import Observer, Report
from sk_wbn._training._settings import OPTIMIZERS, Settings, is_optimizer, torch_optimizer
from sk_wbn._training._train import PreparedFit, check_memory, train_on_chunk, train_on_table
