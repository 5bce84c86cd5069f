"""What an analyst asks for. Building one of these checks it, at the analyst, the aggregator and each site."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

from smr_common.choices import JobKind, Method
from smr_common.errors import SmrError
from smr_common.formula.signatures import columns_of
from smr_common.formula.sought_texts import sought_texts
from smr_common.formula.spelling import spell
from smr_common.formula.traits import revision_of
from smr_common.formula.tree import Column, Expr
from smr_common.limits import POOL_REVISION, STUDIES_REVISION, require_within
from smr_common.protocol.privacy import Privacy

_MEMBER_NAME = re.compile(r"[^\W_][\w.-]{0,47}")
MAX_TIMEOUT = 366 * 86_400


TEXTS_REVISION = COMMANDS_REVISION = 3


def check_member_name(name: str) -> str:
    if not _MEMBER_NAME.fullmatch(name):
        raise SmrError(
            "name",
            f"{name[:60]!r} cannot be a name. Use up to 48 letters, digits, dots, dashes and underscores, "
            "starting with a letter or a digit.",
        )
    return name


def require(satisfied: object, message: str) -> None:
    if not satisfied:
        raise SmrError("options", message)


Term = tuple[Expr, ...]


@dataclass(frozen=True)
class Analysis:
    """Sums over one set of rows: those that meet `where`, and miss none of `expressions`."""

    expressions: tuple[Expr, ...]
    where: Expr | None
    terms: tuple[Term, ...]  # The product of any two may be summed, as in X'X.
    weights: Expr | None = None  # The last factor of every term, which that product has only once.
    keeps: tuple[Expr, ...] = ()  # Conditions without which the model drops a row, as it does an empty interval.
    implied: tuple[Expr, ...] = ()  # What else it needs of each row, or sums, without its text saying so.
    imputed: tuple[Expr, ...] = ()  # Those of `expressions` that a row may miss for want of a column, and yet stay.
    is_table: bool = False  # The first expression is counted by the levels of any other.


class Task(ABC):
    """The part of a job that its kind defines: a frozen dataclass whose fields are those of its protobuf message."""

    @property
    @abstractmethod
    def kind(self) -> JobKind: ...

    @abstractmethod
    def expressions(self) -> Iterator[Expr]:
        """Yield every expression that a site evaluates. The policy on columns is applied to these."""

    @abstractmethod
    def title(self) -> str:
        """Return a short form for the list of jobs."""

    def describe(self) -> str:
        """Return all that decides what a site computes, in one line."""
        return self.title()

    @property
    def revision(self) -> int:
        """The revision of the protocol that the aggregator and every site need."""
        return max([POOL_REVISION, *map(revision_of, self.expressions())])

    def within(self, revision: int) -> Self:
        """Return the task without what it can do without, if peers of that revision do not know it."""
        return self

    def as_planned(self) -> Self:
        """Return the task without what only the aggregator uses, and no site can work out from a study's plan."""
        return self

    @property
    def reads_rows(self) -> bool:
        """Whether answers come from the rows. If so the job counts against quotas, and a pool answers as one."""
        return True

    @property
    def is_guarded(self) -> bool:
        """Whether a site checks `analyses` for rows that they single out, and may hold the job."""
        return self.reads_rows and self.privacy is None

    @property
    def privacy(self) -> Privacy | None:
        """What a job with noise promises. A site then lets nothing else of its rows out."""
        return None

    @property
    def own_filter(self) -> Expr | None:
        """The condition whose failing rows a site may count for the flow of rows."""
        return None

    def analyses(self) -> tuple[Analysis, ...]:
        """Say what is summed over which rows. By default that is every product of two expressions."""
        where: Expr | None = getattr(self, "where", None)
        expressions = list(self.expressions())
        if where in expressions:
            expressions.remove(where)
        return (Analysis(tuple(expressions), where, tuple((expr,) for expr in expressions)),)

    @property
    def methods(self) -> tuple[Method, ...]:
        """Those that a site's policy must list."""
        return ()

    @property
    def least_rows(self) -> int:
        """The analyst's own least block size."""
        return 0

    @property
    def first_stage(self) -> str:
        return "agreeing on levels"

    def check_pooled(self) -> None:
        """Raise `SmrError`, with the reason, if a pool cannot do this."""
        return

    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for expr in self.expressions() for name in columns_of(expr)))

    def named_parts(self) -> Iterator[tuple[str, Term]]:
        """Yield every name by which a refusal may point at a part of this task, with that part's expressions."""
        yield from ((name, (Column(name),)) for name in self.columns())
        yield from ((spell(expr), (expr,)) for expr in self.expressions())

    def spellings(self) -> set[str]:
        return {name for name, _ in self.named_parts()}


@dataclass(frozen=True)
class Command:
    """What an analyst asked for in all, where that takes several jobs. `protocol/commands.py` finds which."""

    nonce: bytes
    draft: Task  # The last job as it was typed, before any site has answered.
    expanded: Task  # The same with its columns settled, or the draft until they are listed.
    sites: tuple[str, ...] = ()  # Set if some of its jobs go to only a part of them.


@dataclass(frozen=True)
class StudyStep:
    """A job's claim to be part of a study. `study/steps.py` checks it."""

    study: str  # Its id.
    analysis: str
    figures: tuple[bytes, ...]  # Envelopes with what it takes from earlier jobs.
    editions: tuple[bytes, ...]  # Which of its approvals each site is to answer under, in the order of their names.


@dataclass(frozen=True)
class Job:
    nonce: bytes
    analyst: str
    sites: tuple[str, ...]
    timeout: int
    task: Task
    check_texts: bool = False  # Whether sites are to say which texts in its conditions hardly any row has.
    command: Command | None = None
    study: StudyStep | None = None
    count_filtered: bool = False  # Whether sites are to say how many rows fail its filter.

    def with_questions(self, revision: int) -> Self:
        """Ask for all that peers of this revision can add to their descriptions of the rows."""
        task, may_ask = self.task, revision >= TEXTS_REVISION and self.task.is_guarded
        has_texts, has_filter = bool(sought_texts(task.expressions())), task.own_filter is not None
        return replace(self, check_texts=may_ask and has_texts, count_filtered=may_ask and has_filter)

    @property
    def revision(self) -> int:
        asks = self.check_texts or self.count_filtered
        parts = (TEXTS_REVISION, asks), (COMMANDS_REVISION, self.command), (STUDIES_REVISION, self.study)
        return max([self.task.revision, *(revision for revision, is_used in parts if is_used)])

    def __post_init__(self) -> None:
        require_within("sites", len(self.sites))
        for name in (self.analyst, *self.sites):
            check_member_name(name)
        require(0 < len(self.sites) == len(set(self.sites)), "Name at least one site, and each only once.")
        require(0 < self.timeout <= MAX_TIMEOUT, "--timeout must be from one second to a year.")
        require(not (self.command and self.study), "A job is part of a command or of a study, not of both.")
