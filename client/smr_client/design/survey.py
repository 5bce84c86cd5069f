"""The first pass of a job: rows, kinds and levels, before sites have agreed on a design."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from smr_client.design.frames import Frame, Model
from smr_client.design.hashing import Hashes
from smr_client.design.people import Headcount, distinct, join_in_pairs
from smr_common.formula.columns import ColumnKind
from smr_common.formula.spelling import spell
from smr_common.formula.values import Factor, Values
from smr_common.protocol.messages import Description, Variable
from smr_common.refusals import Code, Refusal

_GLIMPSE = 64


@dataclass(frozen=True)
class VariableSurvey:
    """`counts` has the people of each level, or of each value of a number that takes at most two."""

    name: str
    kind: ColumnKind
    counts: Counter[str] = field(default_factory=Counter)
    continuous: bool = False
    order: tuple[str, ...] = ()  # Those of its levels whose order the files declare.
    is_ranked: bool = False  # For an ordinal response: whether that settles the place of every level.

    def levels(self) -> tuple[str, ...]:
        return (*self.order, *sorted(self.counts.keys() - set(self.order)))


@dataclass(frozen=True)
class Survey:
    kept: tuple[int, ...]  # Rows of each piece.
    dropped: int
    response: VariableSurvey
    variables: tuple[VariableSurvey, ...]
    people: int  # What the rules count. The aggregator is told the rows.
    has_units: bool  # Whether this site's own rows name their people.
    pool_rows: int | None = None  # In a pool's survey, where only `kept` is the site's own.
    fault: Refusal | None = None  # The site's first value that no fit can take.

    @property
    def rows(self) -> int:
        return sum(self.kept) if self.pool_rows is None else self.pool_rows

    def counted(self) -> list[VariableSurvey]:
        """Return the variables whose every level or class must have enough rows."""
        return [self.response, *(variable for variable in self.variables if variable.kind is not ColumnKind.NUMBER)]

    def description(self, max_rounds: int, row_set: int) -> Description:
        """Return what the aggregator is told: levels, but not their counts, nor any number's values."""
        response, *variables = (
            Variable(variable.kind, variable.levels() if variable.kind is ColumnKind.TEXT else (), variable.is_ranked)
            for variable in (self.response, *self.variables)
        )
        return Description(self.rows, self.dropped, response, tuple(variables), max_rounds, row_set)


@dataclass(frozen=True)
class PartSurvey:
    """A survey of some pieces, which still knows who the people are. A continuous variable has no headcount."""

    kept: tuple[int, ...]
    dropped: int
    everyone: Headcount
    variables: tuple[tuple[str, ColumnKind, Headcount | None], ...]  # The response comes first.
    fault: Refusal | None

    def join(self, other: "PartSurvey") -> "PartSurvey":
        variables = []
        for (name, kind, one), (_, _, another) in zip(self.variables, other.variables, strict=True):
            both = one.join(another) if one and another else None
            variables.append((name, kind, both if both and (kind is ColumnKind.TEXT or len(both.rows) <= 2) else None))
        everyone = self.everyone.join(other.everyone)
        fault = self.fault or other.fault
        return PartSurvey(self.kept + other.kept, self.dropped + other.dropped, everyone, tuple(variables), fault)


def survey_frame(model: Model, frame: Frame, max_levels: int) -> PartSurvey:
    formula = model.fit.formula
    variables = [
        (spell(expr), values.kind, _headcount(spell(expr), *_recorded(model, values, frame.units), max_levels))
        for expr, values in zip((formula.response, *formula.variables), (frame.response, *frame.variables), strict=True)
    ]
    if frame.fault or (frame.trials is not None and (frame.trials != 1).any()):
        variables[0] = (*variables[0][:2], None) if variables[0][1] is ColumnKind.NUMBER else variables[0]
    excluded = 0 if frame.excluded is None else int(frame.excluded.sum())
    everyone = Headcount(Counter({"": frame.rows}), None if frame.units is None else {"": distinct(frame.units)})
    return PartSurvey((frame.rows,), excluded - frame.filtered, everyone, tuple(variables), frame.fault)


def join_surveys(parts: Iterable[PartSurvey]) -> Survey:
    whole = join_in_pairs(parts, PartSurvey.join)
    response, *variables = (
        VariableSurvey(name, kind, heads.people) if heads else VariableSurvey(name, kind, continuous=True)
        for name, kind, heads in whole.variables
    )
    people, has_units = whole.everyone.people.total(), whole.everyone.units is not None
    return Survey(whole.kept, whole.dropped, response, tuple(variables), people, has_units, fault=whole.fault)


def _recorded(model: Model, values: Values, units: Hashes | None) -> tuple[Values, Hashes | None]:
    """A value that is still to be imputed counts for no level."""
    if not model.imputable:
        return values, units
    present = np.flatnonzero(~values.missing())
    return values.take(present), None if units is None else units.take(present)


def _headcount(name: str, values: Values, units: Hashes | None, max_levels: int) -> Headcount | None:
    if isinstance(values, Factor):
        # Stop before an identifier's labels fill the memory.
        if (
            len(values.labels) > max_levels
            and np.count_nonzero(np.bincount(values.codes[values.codes >= 0])) > max_levels
        ):
            raise Refusal(Code.MAX_LEVELS, name, f"It has over {max_levels} levels.")
        return Headcount.of(units, values.codes, values.labels)
    data = values.data
    if data.ndim > 1 or len(set(data[:_GLIMPSE].tolist())) > 2:
        return None
    ends = sorted({float(data.min()), float(data.max())}) if len(data) else []
    classes = {repr(value + 0.0): data == value for value in ends}
    rows = Counter({label: int(np.count_nonzero(members)) for label, members in classes.items()})
    if rows.total() < len(data):
        return None
    return Headcount(rows, None if units is None else {label: distinct(units[m]) for label, m in classes.items()})
