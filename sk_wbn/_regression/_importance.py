"""How much the expected amount depends on each column."""

import numpy as np

from sk_wbn._columns import BLOCK_VALUES
from sk_wbn._explaining import Secant
from sk_wbn._folds import bounded_sample
from sk_wbn._model import Model
from sk_wbn._training._whole_table import Task
from sk_wbn._weighting import Floats

_FEWEST_ROWS, _MOST_ROWS = 64, 2000


def sway_of(model: Model, task: Task, reference: Floats, secant: Secant) -> Floats:
    """Return, by column, the mean squared change in the amount if a row takes another row's cell.

    The networks count as linear between each row and the one ``reference`` row.
    """
    sample, encoder, folded = task.sample, model.encoder, model.folded(np.float64)
    width, rng = max(encoder.width, sample.table.schema.n_columns), np.random.default_rng(0)
    n_rows = np.clip(2 * BLOCK_VALUES // width, _FEWEST_ROWS, _MOST_ROWS)
    rows = rng.permutation(bounded_sample(sample.y, n_rows, rng))
    part, inputs = sample.subset(rows), encoder.encode_training_rows(sample, rows, task.cross_fit)
    weight = part.row_weights(sample.class_counts())
    others = inputs[rng.choice(len(rows), len(rows), p=weight / weight.sum())]
    others[:, encoder.summed_inputs] = 0
    x, start = folded.tensor(inputs), folded.tensor(reference)
    directions = secant(folded(x).numpy(force=True), folded(start).numpy(force=True)[0])
    slopes = folded.multipliers(x, start, folded.tensor(directions[None]))[0].numpy(force=True)
    moves = encoder.by_column(slopes * (others - inputs), part.table, part.index, of_pair=1.0)
    return weight @ (moves / (np.abs(moves).max() or 1)) ** 2
