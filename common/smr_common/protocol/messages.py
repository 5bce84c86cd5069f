"""The questions and answers of a job, as plain values. The .proto files say what each field means."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import ClassVar

import numpy as np

from smr_common.arrays import Bools, Floats, Ints
from smr_common.formula.columns import ColumnKind
from smr_common.formula.layout import Levels
from smr_common.refusals import Code, Hold, Refusal
from smr_common.statistics.glm import ResponseSums

SITE_WIDE = -1
PROPOSAL_STEP = 2**32 - 1


@dataclass(frozen=True)
class Plan:
    response: Levels
    variables: tuple[Levels, ...]
    min_block_rows: int


@dataclass(frozen=True)
class Propose:
    min_block_rows: int


@dataclass(frozen=True)
class Describe:
    pass


@dataclass(frozen=True)
class Represent:
    plan: Plan
    round: int
    beta: Floats | None
    theta: float = 0.0

    @property
    def arrays(self) -> tuple[Floats, ...]:
        return () if self.beta is None else (self.beta, *[np.array([self.theta])] * bool(self.theta))


@dataclass(frozen=True)
class Total:
    plan: Plan
    beta: Floats
    theta: float = 0.0
    round: ClassVar[int] = 0

    @property
    def arrays(self) -> tuple[Floats, ...]:
        return (self.beta, *[np.array([self.theta])] * bool(self.theta))


@dataclass(frozen=True)
class Query:
    plan: Plan
    round: int
    subject: str = ""
    arrays: tuple[Floats, ...] = ()


Planned = Represent | Total | Query
Question = Propose | Describe | Planned


def name_of(question: Question) -> str:
    if isinstance(question, Planned) and question.round:
        return f"round {question.round}"
    return type(question).__name__.lower()


@dataclass(frozen=True)
class Consent:
    pass


@dataclass(frozen=True)
class Variable:
    kind: ColumnKind
    levels: Levels = ()
    ordered: bool = False


@dataclass(frozen=True)
class Description:
    rows: int
    rows_dropped: int
    response: Variable
    variables: tuple[Variable, ...]
    max_rounds: int
    row_set: int
    scarce_texts: tuple[int, ...] = ()
    rows_filtered: int = 0
    unseen: tuple[int, ...] = ()


@dataclass(frozen=True)
class Representatives:
    """Weighted GLM rows: `x` is (rows, p) and the rest are (rows,)."""

    block: Ints
    records: Ints
    weight: Floats
    y: Floats
    offset: Floats
    x: Floats

    def __len__(self) -> int:
        return len(self.block)

    def select(self, rows: Bools) -> "Representatives":
        return Representatives(*(getattr(self, field.name)[rows] for field in fields(self)))

    @classmethod
    def join(cls, parts: Sequence["Representatives"]) -> "Representatives":
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))

    def records_in_blocks(self) -> Ints:
        """Return the records of each distinct block, in the order of the blocks' numbers."""
        blocks, first = np.unique(self.block, return_index=True)
        return np.asarray(self.records[first[blocks != SITE_WIDE]])


@dataclass(frozen=True)
class Totals:
    deviance: float
    pearson: float
    score: float
    information: float

    def is_finite(self) -> bool:
        return bool(np.isfinite(list(vars(self).values())).all())


@dataclass(frozen=True)
class Summary:
    representatives: Representatives
    totals: Totals
    response: ResponseSums

    def is_finite(self) -> bool:
        numbers = [*vars(self.representatives).values(), list(vars(self.response).values())]
        return self.totals.is_finite() and all(np.isfinite(array).all() for array in numbers)


@dataclass(frozen=True)
class Sums:
    """A kind names the arrays with a NamedTuple of its own."""

    arrays: tuple[Floats, ...]

    def is_finite(self) -> bool:
        return all(np.isfinite(array).all() for array in self.arrays)


@dataclass(frozen=True)
class Catalogue:
    kinds: dict[str, ColumnKind]
    yes_no: tuple[str, ...] = ()


@dataclass(frozen=True)
class Notice:
    hold: Hold | None = None
    percent_read: int = 0


Answer = Consent | Description | Summary | Totals | Sums | Catalogue | Refusal


def ends_job(question: Question, answer: Answer) -> bool:
    """Whether an answer is a refusal that other coefficients would not avoid."""
    if not isinstance(answer, Refusal):
        return False
    if not isinstance(question, Planned) or not question.arrays:
        return True
    return answer.reason is not Code.OUT_OF_DOMAIN and bool(question.round or answer.reason is not Code.MAX_ROW_SHARE)


@dataclass(frozen=True)
class PoolKey:
    pool_id: bytes
    key: bytes
    max_rounds: int
    history: tuple[bytes, ...]


@dataclass(frozen=True)
class SealedShare:
    ciphertext: bytes
    keys: tuple[bytes, ...]


@dataclass(frozen=True)
class BlindShare:
    masked: bytes
    note: bytes


@dataclass(frozen=True)
class Share:
    shapes: tuple[tuple[int, ...], ...]
    masked: bytes


Body = Answer | Notice | PoolKey | SealedShare | BlindShare | Share


@dataclass(frozen=True)
class Reply:
    job: str
    step: int
    request_hash: bytes
    body: Body
    pool: str = ""
    turn: int = 0
