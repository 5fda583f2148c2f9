"""What the encoder asks of a block, which makes one kind of input for the networks."""

import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray
from scipy import sparse

from sk_wbn._rows import Folds, LabelledData
from sk_wbn._table import Schema, Table
from sk_wbn._utils._arrays import Floats, Index, Matrix
from sk_wbn._utils._graph import Graph

RISES = 1.0  # Fact: how an input moves when a value in its column rises.
STAYS = 0.0  # Fact.
EITHER_WAY = np.nan  # Fact.


def beside(parts: Sequence[Any], dtype: DTypeLike) -> NDArray[Any]:
    """Join matrices side by side. They are made and kept column by column, which is quicker."""
    n_rows = len(parts[0])
    width = sum(part.shape[1] for part in parts)
    # Columns that lie a multiple of 256 rows apart would compete for the same lines of the cache.
    padding = 0 if n_rows % 256 else 16
    joined = np.empty((n_rows + padding, width), dtype, order="F")
    return np.concatenate(parts, axis=1, out=joined[:n_rows])


class Origins(NamedTuple):
    """For each input, the two columns that it is made from and how it moves with each.

    Both arrays have the shape (inputs, 2). An input that is made from one column names it twice.
    """

    columns: NDArray[np.intp]
    directions: Floats

    @classmethod
    def of(cls, columns: ArrayLike, directions: ArrayLike = EITHER_WAY) -> "Origins":
        """Take ``columns`` of shape (inputs,) or (inputs, 2), and directions that broadcast."""
        found = np.asarray(columns, dtype=np.intp)
        moves = np.broadcast_to(np.asarray(directions, dtype=np.float64), found.shape)
        if found.ndim == 1:
            return cls(np.c_[found, found], np.c_[moves, moves])
        return cls(found, moves)

    @classmethod
    def of_numbers(cls, schema: Schema) -> "Origins":
        """Describe `Table.numbers`. What is made from a date, such as a phase, moves either way."""
        return cls.of(schema.sources, np.where(schema.is_phase, EITHER_WAY, RISES))

    @classmethod
    def joined(cls, *parts: "Origins") -> "Origins":
        """Put the inputs of several parts one after another."""
        return cls(*map(np.vstack, zip(*parts, strict=True)))

    def take(self, inputs: Any) -> "Origins":
        """Keep only these inputs."""
        return Origins(self.columns[inputs], self.directions[inputs])

    def signs(self, by_column: dict[int, int]) -> Floats:
        """Return the sign that each input's effect must have, given those of some columns.

        It is 0 for a free input, and NaN for one that could break a constraint whatever its sign.
        """
        wanted = np.zeros(self.columns.shape)
        for column, sign in by_column.items():
            wanted[self.columns == column] = sign * self.directions[self.columns == column]
        return np.where(wanted.prod(axis=1) < 0, np.nan, np.sign(wanted.sum(axis=1)))

    def matrix(self, n_columns: int, of_pair: float) -> sparse.csr_array:
        """Return (inputs, columns): 1 for an input's only column, ``of_pair`` for one of two."""
        inputs, side = np.nonzero(self.columns >= 0)
        alone = self.columns[inputs, 0] == self.columns[inputs, 1]  # Then its two halves add up.
        entries = np.where(alone, 0.5, of_pair), (inputs, self.columns[inputs, side])
        return sparse.csr_array(entries, (len(self.columns), n_columns))


@dataclass(frozen=True)
class GraphTable:
    """What stands for a `Table` in an ONNX graph: the names of its parts."""

    schema: Schema
    numbers: str
    """Doubles of shape (rows, numbers)."""

    codes: str
    """Integers of shape (rows, categories), in the order of their columns."""

    texts: dict[int, str]
    """By column, strings of shape (rows, 1)."""

    vectors: dict[int, str]
    """By column, doubles of shape (rows, components)."""

    def codes_of(self, graph: Graph, columns: list[int]) -> str:
        """Return the codes (rows, columns) of these categorical columns."""
        return graph.columns(self.codes, np.searchsorted(list(self.schema.categories), columns))


@dataclass(frozen=True)
class Naming:
    """What a block needs in order to name its inputs for a person."""

    schema: Schema
    columns: list[str]
    classes: list[Any]

    def numbers(self) -> list[str]:
        """Name each of `Table.numbers`."""
        suffixes = (self.schema.kind(position).suffixes for position in range(len(self.columns)))
        return [
            name + end for name, ends in zip(self.columns, suffixes, strict=True) for end in ends
        ]

    def outputs(self, n_outputs: int) -> list[str]:
        """Name what is learned for each class, for the second of two, or else for sets of them."""
        if len(self.classes) > 2 and n_outputs != len(self.classes):
            return [f"class_set_{number}" for number in range(n_outputs)]
        return [self.word(label) for label in self.classes[-n_outputs:]]

    @staticmethod
    def word(value: Any) -> str:
        """Spell a level or a label as one word. "<18" and ">18" stay apart."""
        text = "missing" if value is None else str(value)
        return "_".join(re.sub(r"<(?=\W?\d)", "under ", text).split()) or "blank"


class Block(ABC):
    """Some of the networks' inputs. A block is a frozen dataclass, and is stored as its fields."""

    sparse: bool = False
    """Whether `encode` gives a sparse matrix. Such a block is the encoder's only one."""

    sums_columns: ClassVar[bool] = False
    """Whether each input is a sum over more than two columns. Its origins are then -1, and the
    block overrides `by_column`. No one column can be taken out of such an input, so the model is
    not screened, and its importances are estimated and not measured."""

    @property
    @abstractmethod
    def width(self) -> int:
        """The number of inputs."""

    @abstractmethod
    def encode(self, table: Table, index: Index, dtype: DTypeLike) -> Matrix:
        """Return the inputs (rows, width) of these rows, in memory of their own."""

    @abstractmethod
    def origins(self, schema: Schema) -> Origins:
        """Tell which columns each input comes from."""

    @abstractmethod
    def to_onnx(self, graph: Graph, table: GraphTable) -> str:
        """Add the nodes that do what `encode` does, and return floats (rows, width)."""

    def input_names(self, naming: Naming) -> list[str]:
        """Name each input, starting with its column. One that is always zero has no name, ""."""
        columns = self.origins(naming.schema).columns[:, 0]
        return [f"{naming.columns[column]}_{number}" for number, column in enumerate(columns)]

    @property
    def n_numbers(self) -> int | None:
        """The width of `Table.numbers`, if the block has an entry for each of them."""
        return None

    def check(self, data: LabelledData) -> None:  # noqa: B027
        """Raise now whatever `encode` would raise for these rows."""

    def by_column(self, shares: Floats, table: Table, index: Index, of_pair: float) -> Floats:
        """Pass shares (rows, width) on to the columns, giving (rows, columns)."""
        return shares @ self.origins(table.schema).matrix(table.schema.n_columns, of_pair)


@dataclass(frozen=True)
class CrossFitPlan:
    """Training rows, as a `CrossFitted` block gets them."""

    data: LabelledData
    """Its weights are in rows: in each class, their mean is about 1."""

    unit: Floats
    """By class, the user's sample weight that counts as one row."""

    class_total: Floats
    """The weight of each class in these rows, and in the earlier chunks of a stream."""

    hash_folds: Folds
    """Folds that follow from a row's content. What a block keeps of each of them, it keeps apart,
    so that a stream can hide a row's label from it even if it has seen that row before."""

    folds: Folds
    """The folds to cross-fit by. Members that all use every fold count as one."""

    stream: bool
    """Whether to add to what the block knows, and not to start afresh."""


@dataclass
class CrossFit:
    """Inputs for training rows, to which no row has contributed itself."""

    shared: NDArray[np.float16]
    """Of shape (rows, inputs): those that are the same for all members."""

    by_member: NDArray[np.float16]
    """Of shape (members or 1, rows, inputs), from the member's training folds but the row's."""

    @classmethod
    def empty(cls, block: "CrossFitted", plan: CrossFitPlan) -> "CrossFit":
        """Make room for the inputs of one block."""
        n_rows = len(plan.data)
        n_members = plan.folds.n_members
        return cls(
            np.empty((n_rows, block.width - block.n_by_member), dtype=np.float16),
            np.empty((n_members, n_rows, block.n_by_member), dtype=np.float16),
        )

    @classmethod
    def joined(cls, parts: list["CrossFit"]) -> "CrossFit":
        """Put the inputs of several blocks side by side."""
        if len(parts) == 1:
            return parts[0]
        return cls(np.hstack([p.shared for p in parts]), np.dstack([p.by_member for p in parts]))

    def of_first_member(self, rows: Index) -> NDArray[np.float16]:
        """Return all of these rows' inputs (rows, inputs), as the first member has them."""
        return np.hstack([self.shared[rows], self.by_member[0, rows]])

    def take(self, rows: NDArray[np.intp]) -> "CrossFit":
        """Keep only these rows."""
        return CrossFit(self.shared[rows], self.by_member.take(rows, axis=1))


class CrossFitted(Block):
    """A block that remembers the training rows, and so must not `encode` those rows."""

    @property
    def n_by_member(self) -> int:
        """How many inputs differ by member in training. They are the last ones."""
        return 0

    @abstractmethod
    def learn(self, plan: CrossFitPlan) -> tuple[Self, CrossFit]:
        """Return the block that has seen these rows, and their inputs."""

    @abstractmethod
    def for_prediction(self) -> Self:
        """Leave out what only further training needs."""
