"""The product's own site and aggregator mathematics, joined in one process without files or sockets."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from smr_client.design.people import units_of
from smr_client.design.pieces import MemoryPiece, Piece
from smr_client.design.shards import MemoryShardStore, ShardStore
from smr_client.disclosure.policy import Policy
from smr_client.executors import Executor, LocalThreads
from smr_client.pipeline.party import Party
from smr_client.pipeline.pipeline import Pipeline
from smr_client.rules import Rules
from smr_common.choices import Method
from smr_common.formula.columns import Kind
from smr_common.formula.labels import truth_of
from smr_common.formula.values import Factor, Numbers, Values
from smr_common.limits import LIMITS
from smr_common.protocol.job import Task
from smr_common.protocol.messages import Answer, Question
from smr_common.refusals import Refusal
from smr_common.runtime.documents import to_json
from smr_server._results.result import Result
from smr_server._rounds.dialogue import Exchange, Parties, advance, start_rounds

NO_RULES = Rules(1, 1, 1.0, 1.0, 0.0, LIMITS.levels)


def piece_of(columns: Mapping[str, Any], file: int = 0, unit: str | None = None) -> MemoryPiece:
    """Return a piece from arrays of numbers, booleans or text. `unit` names the column of people."""
    values: dict[str, Values] = {}
    for name in columns:
        array = np.asarray(columns[name])
        if array.dtype.kind in "OU":
            labels, codes = np.unique(array.astype(str), return_inverse=True)
            values[name] = Factor(codes, labels.tolist())
        else:
            values[name] = Numbers(array.astype(np.float64), Kind.BOOLEAN if array.dtype == bool else Kind.NUMBER)
    return MemoryPiece(values, len(array), file, units_of(values[unit]) if unit else None)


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

    def kind(self, column: str) -> Kind:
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


def run_job(task: Task, sites: Sequence[Site]) -> Result:
    dialogue = start_rounds(task, Parties("in-process", 1))
    exchange = None
    while not isinstance(question := advance(dialogue, exchange), Result):
        exchange = Exchange(question, {site.name: site.answer(question) for site in sites})
    return question


def federate(task: Task, sites: Sequence[Site]) -> dict[str, Any]:
    """Return the result as the JSON that the aggregator would sign."""
    return dict(to_json(run_job(task, sites)))
