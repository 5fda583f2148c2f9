"""Training the user's own torch module through skorch, for `WBNNetClassifier`."""

from sk_wbn._own_network._head import Head, are_probabilities, attach_head, first_of, shifted
from sk_wbn._own_network._loaders import labels_of
from sk_wbn._own_network._weighted_net import Run, WeightedNet
