"""Encode: from a table's numbers, codes and text to the inputs of the networks.

An `Encoder` is a list of blocks, each of which makes one kind of input. `_block.py` says what a
block must do, and `_encoder.py` lists them.
"""

from sk_wbn._encoding._block import CrossFit, GraphTable, Naming
from sk_wbn._encoding._categories import CategoryTargetEncoding, OneHot, with_codes
from sk_wbn._encoding._encoder import (
    BLOCKS,
    Encoder,
    full_encoder,
    plain_encoder,
    raw_encoder,
    screen,
)
from sk_wbn._encoding._numbers import Contrasts
from sk_wbn._encoding._scaling import Bins, Scaler
from sk_wbn._encoding._scores import scores_of_classes
from sk_wbn._encoding._target import Tally
from sk_wbn._encoding._text import TextScore
