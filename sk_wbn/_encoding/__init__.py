"""Encode: from a table's numbers, codes and text to the inputs of the networks.

An `Encoder` is a list of blocks, each of which makes one kind of input. `_block.py` says what a
block must do, and `_encoder.py` lists them.
"""

from sk_wbn._encoding._bins import Bins
from sk_wbn._encoding._block import CrossFit, GraphTable, Naming
from sk_wbn._encoding._code_search import with_codes
from sk_wbn._encoding._contrasts import Contrasts
from sk_wbn._encoding._encoder import BLOCKS, Encoder, full_encoder, plain_encoder, raw_encoder
from sk_wbn._encoding._linear_score import scores_of_classes
from sk_wbn._encoding._one_hot import OneHot
from sk_wbn._encoding._scaling import Scaler
from sk_wbn._encoding._screening import screen
from sk_wbn._encoding._target import Tally
from sk_wbn._encoding._text_score import TextScore
