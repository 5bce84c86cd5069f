"""The first pass of a job: rows, kinds and levels, before sites have agreed on a design."""

from collections import Counter
from dataclasses import dataclass, field
from functools import reduce

import numpy as np

from smr_client.design.frames import Frame, Model
from smr_common.formula.columns import Kind
from smr_common.formula.spelling import spell
from smr_common.formula.values import Factor, Values
from smr_common.protocol.messages import Description, Variable
from smr_common.refusals import Code, Refusal

_GLIMPSE = 64


@dataclass(frozen=True)
class VariableSurvey:
    """`counts` has the rows of each level, or of each value of a number that takes at most two."""

    name: str
    kind: Kind
    counts: Counter[str] = field(default_factory=Counter)
    continuous: bool = False
    order: tuple[str, ...] = ()  # Those of its levels whose order the files declare.

    def levels(self) -> tuple[str, ...]:
        return (*self.order, *sorted(self.counts.keys() - set(self.order)))

    def join(self, other: "VariableSurvey") -> "VariableSurvey":
        counts = self.counts + other.counts
        continuous = self.continuous or other.continuous or (self.kind is not Kind.TEXT and len(counts) > 2)
        return VariableSurvey(self.name, self.kind, Counter() if continuous else counts, continuous)


@dataclass(frozen=True)
class Survey:
    kept: tuple[int, ...]  # Rows of each piece.
    dropped: int
    response: VariableSurvey
    variables: tuple[VariableSurvey, ...]

    @property
    def rows(self) -> int:
        return sum(self.kept)

    def counted(self) -> list[VariableSurvey]:
        """Return the variables whose every level or class must have enough rows."""
        return [self.response, *(variable for variable in self.variables if variable.kind is not Kind.NUMBER)]

    def description(self, max_rounds: int, row_set: int) -> Description:
        """Return what the aggregator is told: levels, but not their counts, nor any number's values."""
        response, *variables = (
            Variable(variable.kind, variable.levels() if variable.kind is Kind.TEXT else ())
            for variable in (self.response, *self.variables)
        )
        return Description(self.rows, self.dropped, response, tuple(variables), max_rounds, row_set)


def survey_frame(model: Model, frame: Frame, max_levels: int) -> Survey:
    formula = model.fit.formula
    response, *variables = (
        _survey(spell(expr), values, max_levels)
        for expr, values in zip((formula.response, *formula.variables), (frame.response, *frame.variables), strict=True)
    )
    if frame.trials is not None and (frame.trials != 1).any():
        response = VariableSurvey(response.name, Kind.NUMBER, continuous=True)
    excluded = 0 if frame.excluded is None else int(frame.excluded.sum())
    return Survey((frame.rows,), excluded - frame.filtered, response, tuple(variables))


def join_surveys(surveys: list[Survey]) -> Survey:
    response, *variables = (
        reduce(VariableSurvey.join, parts)
        for parts in zip(*((survey.response, *survey.variables) for survey in surveys), strict=True)
    )
    return Survey(
        kept=tuple(rows for survey in surveys for rows in survey.kept),
        dropped=sum(survey.dropped for survey in surveys),
        response=response,
        variables=tuple(variables),
    )


def _survey(name: str, values: Values, max_levels: int) -> VariableSurvey:
    if isinstance(values, Factor):
        rows = np.bincount(values.codes, minlength=len(values.labels))
        if np.count_nonzero(rows) > max_levels:  # Stop before an identifier's labels fill the memory.
            raise Refusal(Code.MAX_LEVELS, name, f"It has over {max_levels} levels.")
        counts = Counter({values.labels[code]: int(rows[code]) for code in np.flatnonzero(rows).tolist()})
        return VariableSurvey(name, Kind.TEXT, counts)
    data = values.data
    if data.ndim == 1 and len(set(data[:_GLIMPSE].tolist())) <= 2:
        ends = {float(data.min()), float(data.max())} if len(data) else set()
        counts = Counter({repr(value + 0.0): int(np.count_nonzero(data == value)) for value in ends})
        if counts.total() == len(data):
            return VariableSurvey(name, values.kind, counts)
    return VariableSurvey(name, values.kind, continuous=True)
