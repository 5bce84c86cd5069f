"""The product's own site and aggregator mathematics, joined in one process without files or sockets."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from smr_client.design.people import units_of
from smr_client.design.pieces import MemoryPiece, Piece
from smr_client.design.shards import MemoryShardStore, ShardStore
from smr_client.design.single_rows import Loadable
from smr_client.disclosure.policy import Policy
from smr_client.executors import Executor, LocalThreads
from smr_client.party import NotYetAdded, Party
from smr_client.pipeline import Pipeline
from smr_client.reading.dataset_file import ColumnSettings
from smr_client.reading.single_cells import CellForm, read_cells
from smr_client.rules import Rules
from smr_common.arrays import Arrays
from smr_common.choices import Method
from smr_common.formula.columns import ColumnKind
from smr_common.formula.labels import truth_of
from smr_common.formula.tree import Expr
from smr_common.formula.values import Factor, Numbers, Values
from smr_common.limits import LIMITS, REVISION
from smr_common.protocol import fixed_point
from smr_common.protocol.job import Task
from smr_common.protocol.messages import Answer, Question, Reply, Sums
from smr_common.protocol.wire.replies import encode_reply
from smr_common.refusals import Refusal
from smr_common.runtime.documents import to_json
from smr_server._kinds.registry import start_rounds
from smr_server._results.result import Result
from smr_server._rounds.collection import answer_of_pool
from smr_server._rounds.dialogue import Exchange, Parties, advance

NO_RULES = Rules(1, 1, 1.0, 1.0, 0.0, LIMITS.levels, min_block_rows_per_parameter=0)


def piece_of(columns: Mapping[str, Any], file: int = 0, unit: str | None = None) -> MemoryPiece:
    """Return a piece from arrays of numbers, booleans or text. `unit` names the column of people."""
    values: dict[str, Values] = {}
    for name in columns:
        array = np.asarray(columns[name])
        if array.dtype.kind in "OU":
            labels, codes = np.unique(array.astype(str), return_inverse=True)
            values[name] = Factor(codes, labels.tolist())
        else:
            values[name] = Numbers(
                array.astype(np.float64), ColumnKind.BOOLEAN if array.dtype == bool else ColumnKind.NUMBER
            )
    return MemoryPiece(values, len(array), file, units_of(values[unit]) if unit else None)


@dataclass(frozen=True)
class _Cells:
    piece: Piece
    kinds: Mapping[str, ColumnKind]
    rows: int

    def load(self) -> MemoryPiece:
        columns, form = self.piece.columns(), CellForm(ColumnSettings())
        values = {name: read_cells(_raw(columns[name]), kind, form) for name, kind in self.kinds.items()}
        return MemoryPiece(values, self.rows, people=self.piece.units())


def _raw(values: Values) -> pa.Array:
    if isinstance(values, Factor):
        codes = pa.array(values.codes.astype(np.int32), mask=values.missing())
        return pa.DictionaryArray.from_arrays(codes, pa.array(values.labels, pa.string()))
    return pa.array(values.data, from_pandas=True).cast(
        pa.bool_() if values.kind is ColumnKind.BOOLEAN else pa.float64()
    )


@dataclass(frozen=True)
class MemoryTable:
    parts: Sequence[Piece]

    @property
    def executor(self) -> Executor:
        return LocalThreads()

    @property
    def has_units(self) -> bool:
        return any(part.units() is not None for part in self.parts)

    def names(self) -> list[str]:
        return list(self.parts[0].columns())

    def kind(self, column: str) -> ColumnKind:
        return self.parts[0].columns()[column].kind

    def is_yes_no(self, column: str) -> bool:
        values = self.parts[0].columns()[column]
        return isinstance(values, Factor) and bool(truth_of(values.labels))

    def keeps_case(self, column: str) -> bool:
        return False

    def order(self, column: str) -> tuple[str, ...]:
        return ()

    def pieces(self, columns: Sequence[str]) -> Sequence[Piece]:
        return self.parts

    def declared(self, column: str) -> tuple[ColumnKind, tuple[str, ...]]:
        return ColumnKind.UNDECLARED, ()

    def require_real_dates(self, uses: Sequence[Expr]) -> None:
        """These rows have no dates."""

    def cells(self, kinds: Mapping[str, ColumnKind], uses: Sequence[Expr]) -> Sequence[Loadable]:
        return [_Cells(part, kinds, part.rows) for part in self.parts]

    def shard_store(self, size: int) -> ShardStore:
        return MemoryShardStore()


class Site:
    """The pipeline and the rules of a real site, with an empty ledger and every method allowed."""

    def __init__(self, name: str, task: Task, pieces: Sequence[Piece], rules: Rules) -> None:
        self.name = name
        self.answers: list[tuple[Question, Answer]] = []
        self.policy = Policy(**asdict(rules), methods=tuple(Method), max_rounds=LIMITS.rounds)
        self.pipeline = Pipeline(task, MemoryTable(pieces), Party(name))
        self.work: Any = self.pipeline.work

    def answer(self, question: Question) -> Answer:
        try:
            _, answer = self.pipeline.offline(len(self.answers), question, self.policy)
        except Refusal as refusal:
            answer = refusal
        self.answers.append((question, answer))
        return answer


class Pool:
    """Sites that answer as one. Their addends are encoded and added as in a real pool, but not masked."""

    def __init__(self, name: str, members: Sequence[Site]) -> None:
        self.name, self.members = name, members
        self.answers: list[tuple[Question, Answer]] = []
        self.exchanges = 0
        for site in members:
            party = Party(site.name, tuple(sorted(member.name for member in members)), name, site.name.encode())
            site.pipeline = Pipeline(site.work.task, site.work.table, party)
            site.work = site.pipeline.work

    def answer(self, question: Question) -> Answer:
        while (answer := self._turn(question)) is None:
            pass
        self.answers.append((question, answer))
        return answer

    def _turn(self, question: Question) -> Answer | None:
        self.exchanges += 1
        wanted, released = [], []
        for site in self.members:
            try:
                released.append(site.pipeline.offline(len(self.answers), question, site.policy))
            except NotYetAdded as pending:
                wanted.append(pending.addends)
            except Refusal as refusal:
                refusal.member = site.name
                return refusal
        if wanted:
            if released or any(list(addends) != list(wanted[0]) for addends in wanted):
                raise AssertionError("The members are at different stages.")
            totals = {name: _add_up([addends[name] for addends in wanted]) for name in wanted[0]}
            for site in self.members:
                site.pipeline.party.totals |= totals
            return None
        if released[0][0].is_part:
            parts = [
                tuple(np.asarray(a, dtype=float) for a in sums.arrays) for _, sums in released if isinstance(sums, Sums)
            ]
            return answer_of_pool(self.members[0].work.task, question, Sums(_add_up(parts)))
        if len({encode_reply(Reply("", 0, b"", body)).SerializeToString() for _, body in released}) > 1:
            raise AssertionError("The members' answers differ.")
        return released[0][1]


def _add_up(parts: Sequence[Arrays]) -> Arrays:
    forms = fixed_point.forms_of(parts[0])
    if any(fixed_point.forms_of(part) != forms for part in parts):
        raise AssertionError("The members' addends differ in shape.")
    return fixed_point.decode(fixed_point.add_up(map(fixed_point.encode, parts), forms), forms)


def run_job(task: Task, sites: Sequence[Site | Pool], revision: int = REVISION) -> Result:
    """`revision` is the analyst's."""
    pools = {pool.name: tuple(site.name for site in pool.members) for pool in sites if isinstance(pool, Pool)}
    if pools:
        task.check_pooled()
    dialogue = start_rounds(task, Parties("in-process", 1, pools, revision))
    exchange = None
    while not isinstance(question := advance(dialogue, exchange), Result):
        exchange = Exchange(question, {site.name: site.answer(question) for site in sites})
    return question.for_revision(revision)


def federate(task: Task, sites: Sequence[Site | Pool]) -> dict[str, Any]:
    """Return the result as the JSON that the aggregator would sign."""
    return dict(to_json(run_job(task, sites)))
