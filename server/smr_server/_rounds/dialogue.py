"""How the rounds talk to sites: they yield a question, and are sent every site's answer."""

from collections import Counter
from collections.abc import Generator
from dataclasses import dataclass, field
from typing import TypeVar, cast

from smr_common.errors import SmrError
from smr_common.protocol.messages import Answer, Question, Represent
from smr_common.refusals import Code, Refusal

Result = TypeVar("Result")
Body = TypeVar("Body")


@dataclass(frozen=True)
class Exchange:
    """`question` is the one that was really sent. On a replay, it can differ by rounding from the one yielded."""

    question: Question
    answers: dict[str, Answer]
    sizes: dict[str, int] = field(default_factory=dict)


Dialogue = Generator[Question, Exchange, Result]


def advance(dialogue: Dialogue[Result], exchange: Exchange | None) -> Question | Result:
    """Return the next question, or the result. Begin with None."""
    try:
        return next(dialogue) if exchange is None else dialogue.send(exchange)
    except StopIteration as stop:
        return cast(Result, stop.value)


def ends_job(question: Question, answer: Answer) -> bool:
    """Whether an answer is a refusal that the rounds cannot work around."""
    if not isinstance(answer, Refusal):
        return False
    if isinstance(question, Represent):
        return question.beta is None or answer.reason is not Code.OUT_OF_DOMAIN
    return answer.reason not in (Code.OUT_OF_DOMAIN, Code.MAX_ROW_SHARE)


@dataclass
class Traffic:
    bytes_sent: Counter[str] = field(default_factory=Counter)

    def ask(self, question: Question, kind: type[Body]) -> Dialogue[tuple[Question, dict[str, Body] | None]]:
        """Return the question as sent, and the answers; None if a site declined just these coefficients."""
        exchange = yield question
        self.bytes_sent.update(exchange.sizes)
        answers = dict(sorted(exchange.answers.items()))
        refusals = {s: a for s, a in answers.items() if isinstance(a, Refusal) and ends_job(question, a)}
        if refusals:
            message = "\n".join(refusal.for_analyst(site) for site, refusal in refusals.items())
            raise SmrError(next(iter(refusals.values())).code, message)
        bodies: dict[str, Body] = {site: answer for site, answer in answers.items() if isinstance(answer, kind)}
        return exchange.question, bodies if len(bodies) == len(answers) else None
