"""A site's policy. `policy.yaml` beside this file is the commented default."""

from collections.abc import Callable, Iterable
from dataclasses import fields
from fnmatch import fnmatchcase
from importlib.resources import files
from pathlib import Path
from typing import Literal

from pydantic import Field, field_validator

from smr_client.rules import Rules
from smr_common.choices import JobKind, Method
from smr_common.errors import SmrError
from smr_common.formula.columns import column_key, loose_key
from smr_common.limits import LIMITS
from smr_common.protocol.job import Task
from smr_common.protocol.messages import Describe, Planned, Question
from smr_common.protocol.privacy import DEFAULT_DELTA, LEAST_DELTA, MOST_DELTA, MOST_EPSILON
from smr_common.refusals import Code, Refusal
from smr_common.runtime.settings import FormatVersion, Settings, load_settings

FILE_NAME = "policy.yaml"
_MODELS = (JobKind.GLM, JobKind.COX, JobKind.MIXED, JobKind.NEGATIVE_BINOMIAL, JobKind.ORDINAL, JobKind.MULTINOMIAL)
# The kinds that come with others: the same job with noise, and the means that a model's scale() and poly() need.
_COMES_WITH = {
    JobKind.NOISY_GLM: (JobKind.GLM,),
    JobKind.PRIVATE_DESCRIBE: (JobKind.DESCRIBE,),
    JobKind.MOMENTS: _MODELS,
}


class Budget(Settings):
    epsilon: float = Field(ge=0, le=MOST_EPSILON)
    delta: float = Field(default=DEFAULT_DELTA, ge=LEAST_DELTA, le=MOST_DELTA)


class Policy(Settings):
    version: FormatVersion = 1
    min_block_rows: int = Field(default=20, ge=1)
    min_block_rows_per_parameter: float = Field(default=10, ge=0, le=10**6)
    min_cell_rows: int = Field(default=3, ge=1)
    max_row_share: float = Field(default=1 / 3, gt=0, le=1)
    max_leverage: float = Field(default=0.9, gt=0, le=1)
    min_rows_per_parameter: float = Field(default=3, ge=0)
    max_levels: int = Field(default=200, ge=1, le=LIMITS.levels)
    expressions: Literal["conventional", "any"] = "conventional"
    check_expressions: bool = True
    lone_rows: Literal["none", "few", "any"] = "few"
    allowed_columns: tuple[str, ...] = ()
    denied_columns: tuple[str, ...] = ()
    jobs: Literal["any", "studies"] = "any"
    kinds: tuple[JobKind, ...] = ()
    methods: tuple[Method, ...] = (Method.SMR_EXACT, Method.SMR, Method.MR)
    analysts: tuple[str, ...] = ()
    approval: Literal["automatic", "manual"] = "automatic"
    notify: tuple[str, ...] = ()
    max_rounds: int = Field(default=15, ge=1, le=LIMITS.rounds)
    max_jobs_per_day: int = Field(default=100, ge=0)
    privacy_budget: Budget | None = None
    min_colluders: int = Field(default=1, ge=1, le=LIMITS.sites)
    epsilon_before_review: float = Field(default=10, ge=0)

    @field_validator("kinds", mode="before")
    @classmethod
    def _with_underscores(cls, names: object) -> object:
        if not isinstance(names, list | tuple):
            raise ValueError("give a list, as in [columns, glm, cox]")
        return [name.lower().replace("-", "_") if isinstance(name, str) else name for name in names]

    @field_validator("notify", mode="before")
    @classmethod
    def _as_arguments(cls, words: object) -> object:
        if not isinstance(words, list | tuple):
            raise ValueError("no shell runs it, so give a list, as in [/path/to/program, argument]")
        return words

    @property
    def rules(self) -> Rules:
        return Rules(**{field.name: getattr(self, field.name) for field in fields(Rules)})

    def rules_for(self, task: Task, question: Question) -> Rules:
        """What the analyst and the aggregator ask for can only tighten the rules."""
        asked = question.plan if isinstance(question, Planned) else question
        return self.rules.tightened(0 if isinstance(asked, Describe) else asked.min_block_rows, task.least_rows)

    def check_kinds(self, kinds: Iterable[JobKind]) -> None:
        for kind in kinds if self.kinds else ():
            if {kind, *_COMES_WITH.get(kind, ())}.isdisjoint(self.kinds):
                raise Refusal(Code.KIND_DENIED, detail=f"`kinds` does not list {kind}.")

    def check_task(self, task: Task) -> None:
        if self.privacy_budget and task.reads_rows and not task.privacy:
            raise Refusal(Code.BUDGET_ONLY, detail="`privacy_budget` is set.")
        self.check_kinds([task.kind])
        for method in task.methods:
            if method not in self.methods:
                raise Refusal(Code.METHOD_DENIED, detail=f"`methods` does not list {method}.")
        for column in task.columns():
            if not self.permits(column):
                raise Refusal(Code.COLUMN_DENIED, column)

    def tellable(self, columns: Iterable[str]) -> list[str]:
        return [name for name in columns if self.permits(name) and len(name) <= LIMITS.label_characters]

    def permits(self, column: str) -> bool:
        def listed(patterns: tuple[str, ...], key_of: Callable[[str], str]) -> bool:
            # Only * is a wildcard: brackets and question marks turn up in real headers.
            keys = (key_of(pattern).replace("[", "[[]").replace("?", "[?]") for pattern in patterns)
            return any(fnmatchcase(key_of(column), key) for key in keys)

        is_allowed = not self.allowed_columns or listed(self.allowed_columns, column_key)
        return is_allowed and not listed(self.denied_columns, loose_key)


def default_policy_text() -> str:
    return files(__package__).joinpath(FILE_NAME).read_text()


def load_policy(path: Path) -> Policy:
    """A missing file is an error too: the defaults may be laxer than what it held."""
    try:
        return load_settings(Policy, path)
    except SmrError as error:
        raise Refusal(Code.BAD_POLICY, detail=error.message) from None
