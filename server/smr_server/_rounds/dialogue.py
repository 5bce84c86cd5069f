"""How a kind's rounds talk to sites: they yield a question, and are sent every party's answer.

A party is a site that answers alone, or a pool.
"""

from collections import Counter
from collections.abc import Collection, Generator, Mapping
from dataclasses import dataclass, field
from typing import TypeVar, cast

import numpy as np

from smr_common.arrays import Floats
from smr_common.errors import SmrError
from smr_common.limits import REVISION
from smr_common.protocol.messages import Answer, Description, Planned, Query, Question, Sums, ends_job
from smr_common.refusals import Refusal

Outcome = TypeVar("Outcome")
Body = TypeVar("Body")
Asked = TypeVar("Asked", bound=Question)


@dataclass(frozen=True)
class Exchange:
    """`question` is the one that was really sent. On a replay, it can differ by rounding from the one yielded."""

    question: Question
    answers: dict[str, Answer]
    sizes: dict[str, int] = field(default_factory=dict)


Dialogue = Generator[Question, Exchange, Outcome]


class Refused(SmrError):
    columns: Collection[str] = ()  # The parts of the job that the parties' refusals name.


def advance(dialogue: Dialogue[Outcome], exchange: Exchange | None) -> Question | Outcome:
    """Return the next question, or the result. Begin with None."""
    try:
        return next(dialogue) if exchange is None else dialogue.send(exchange)
    except StopIteration as stop:
        return cast(Outcome, stop.value)


@dataclass
class Parties:
    job: str
    min_block_rows: int  # What the aggregator asks of every block.
    pools: Mapping[str, tuple[str, ...]] = field(default_factory=dict)  # The members of each party that is one.
    # The analyst's. It may shape the result, which that analyst's `verify` must accept, but never a question.
    revision: int = REVISION
    searching: bool = False  # Whether the open question is a solver's step, which another solver might take elsewhere.
    bytes_sent: Counter[str] = field(default_factory=Counter)
    descriptions: dict[str, Description] = field(default_factory=dict)

    def ask(self, question: Asked, kind: type[Body]) -> Dialogue[tuple[Asked, dict[str, Body] | None]]:
        """Return the question as sent, and the answers; None if a party declined just these coefficients."""
        self.searching = isinstance(question, Planned) and question.round > 0
        exchange = yield from self._exchange(question)
        self.searching = False
        self.fail_on({name: answer for name, answer in exchange.answers.items() if ends_job(question, answer)})
        bodies: dict[str, Body] = {
            name: answer for name, answer in exchange.answers.items() if isinstance(answer, kind)
        }
        return cast(Asked, exchange.question), bodies if len(bodies) == len(exchange.answers) else None

    def require(self, question: Question, kind: type[Body]) -> Dialogue[dict[str, Body]]:
        """Return every party's answer. Any refusal ends the job."""
        exchange = yield from self._exchange(question)
        self.fail_on(exchange.answers)
        return {name: answer for name, answer in exchange.answers.items() if isinstance(answer, kind)}

    def total(self, query: Query) -> Dialogue[tuple[Floats, ...]]:
        return add_up((yield from self.require(query, Sums)))

    def fail_on(self, answers: Mapping[str, Answer]) -> None:
        """Raise one error that names every refusal among the answers."""
        refusals = {name: answer for name, answer in sorted(answers.items()) if isinstance(answer, Refusal)}
        if refusals:
            lines = (refusal.for_analyst(name) for name, refusal in refusals.items())
            error = Refused(next(iter(refusals.values())).code, "\n".join(lines))
            error.columns = {refusal.column for refusal in refusals.values()}
            raise error

    def _exchange(self, question: Question) -> Dialogue[Exchange]:
        exchange = yield question
        self.bytes_sent.update(exchange.sizes)
        answers = dict(sorted(exchange.answers.items()))
        self.descriptions |= {name: answer for name, answer in answers.items() if isinstance(answer, Description)}
        return Exchange(exchange.question, answers)


def add_up(answers: Mapping[str, Sums]) -> tuple[Floats, ...]:
    return tuple(np.sum(parts, axis=0) for parts in zip(*(sums.arrays for sums in answers.values()), strict=True))
