"""One site's dummy rows.

Many candidates are drawn, each variable by itself. Those on which some analysis would fail are dropped, as where a
time ends before it starts. The rest are weighted until each condition and each factor has rows of every outcome, and
a sample is taken. Groups and missing values come last.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache

import numpy as np

from smr_common.arrays import Bools, Floats, Ints
from smr_common.formula.signatures import calls_of, columns_of
from smr_common.formula.spelling import spell
from smr_common.formula.tree import Expr, Function
from smr_common.formula.values import Numbers, Values, as_factor, in_any_column
from smr_common.refusals import Refusal
from smr_common.study.plan import PlanVariable, StudyPlan, VariableKind
from smr_common.study.trial import column_of, try_out
from smr_server._study.demands import Demands
from smr_server._study.values import draw, with_levels

_CANDIDATES = 30_000
_CELLS = 30_000_000  # Of the candidates, so that a wide dictionary fits in memory.
_MOST_CLASSES = 50
_GROUP_ROWS = 4
_MISSING_SHARE, _TESTED_SHARE = 0.05, 0.25
_LEAST_MISSING = 12  # In any subgroup, so that no two analyses differ by a few rows.


@dataclass
class Table:
    variables: dict[str, PlanVariable]
    columns: dict[str, Floats]  # As `draw` gives them. NaN is missing.
    rows: int

    def take(self, rows: Ints) -> "Table":
        return Table(self.variables, {name: data[rows] for name, data in self.columns.items()}, len(rows))

    def evaluate(self, expr: Expr) -> tuple[Values, Bools | None]:
        def column(name: str) -> Values:
            variable, data = self.variables[name], self.columns[name]
            return column_of(variable, np.nan_to_num(data, nan=-1) if variable.kind is VariableKind.FACTOR else data)

        return try_out(expr, cache(column), self.rows)

    def passes(self, condition: Expr | None) -> Bools:
        if condition is None:
            return np.ones(self.rows, dtype=bool)
        values = self.evaluate(condition)[0]
        assert isinstance(values, Numbers)
        return np.asarray(values.data == 1)

    def is_sound(self, expr: Expr) -> Bools:
        values, undefined = self.evaluate(expr)
        faulty = in_any_column(np.isinf(values.data)) if isinstance(values, Numbers) else np.zeros(self.rows, bool)
        return ~(faulty if undefined is None else faulty | in_any_column(undefined))


class DummyRows:
    """`warnings` says what the rows made so far could not be made to meet."""

    def __init__(self, plan: StudyPlan) -> None:
        self._plan, self._demands = plan, Demands(plan)
        self.variables = {name: with_levels(each, self._demands) for name, each in plan.variables.items()}
        self.warnings: dict[str, None] = {}
        groupings = [name for name, each in self.variables.items() if self._demands.uses[name].is_grouping]
        groupings = [name for name in groupings if self.variables[name].kind is not VariableKind.FACTOR]
        self._groupings = sorted(groupings, key=lambda name: name != plan.unit)

    def site(self, number: int, rows: int, seed: int) -> Table:
        rng, uses = np.random.default_rng([seed, number]), self._demands.uses
        count = max(2 * rows, min(_CANDIDATES, _CELLS // len(self.variables)))
        columns = {name: draw(each, uses[name], count, rng) for name, each in self.variables.items()}
        candidates = Table(self.variables, columns, count)
        candidates = candidates.take(np.flatnonzero(self._sound(candidates)))
        # With Gumbel noise, the largest keys are a weighted sample without replacement.
        keys = np.log(self._weights(candidates)) + rng.gumbel(size=candidates.rows)
        table = candidates.take(rng.permutation(np.resize(np.argsort(-keys)[:rows], rows)))
        table = self._grouped(table, number, rng)
        self._blank(table, rng)
        return table

    def _sound(self, table: Table) -> Bools:
        sound = np.ones(table.rows, dtype=bool)
        for expr, holds in self._checks(table):
            if (sound & holds).sum() >= table.rows / 200:
                sound &= holds
            else:
                self._warn(f"Hardly any dummy row suits `{spell(expr)}`")
        return sound

    def _checks(self, table: Table) -> Iterator[tuple[Expr, Bools]]:
        for rows in dict.fromkeys(self._demands.row_sets):
            outside = ~table.passes(rows.where)
            yield from ((expr, outside | table.is_sound(expr)) for expr in rows.expressions)
            for rule in rows.rules:
                with suppress(Refusal):  # A response that is a factor has no sign.
                    yield rule, outside | table.passes(rule) | table.evaluate(rule)[0].missing()

    def _weights(self, table: Table) -> Floats:
        """Rake the rows until each outcome has half of an even share."""
        classes = []
        for expr in self._demands.classes:
            functions = {call.function for call in calls_of(expr)}
            if not any(columns_of(expr)) or functions & {Function.SITE, Function.FITTED, Function.IS_NA}:
                continue
            if set(columns_of(expr)) & set(self._groupings):
                continue
            outcomes = as_factor(table.evaluate(expr)[0]).codes
            commonest = np.bincount(outcomes[outcomes >= 0], minlength=1).argmax()  # Missing needs no rows of its own.
            codes = np.unique(np.where(outcomes < 0, commonest, outcomes), return_inverse=True)[1]
            if not codes.any() and not functions & {Function.MEAN, Function.SD, Function.SCALE}:
                self._warn(f"`{spell(expr)}` is the same in every dummy row")
            elif codes.max() < _MOST_CLASSES:
                classes.append(codes)
        weights = np.ones(table.rows)
        for codes in classes * 5:
            shares = np.bincount(codes, weights) / weights.sum()
            weights *= np.maximum(1, 0.5 / len(shares) / shares)[codes]
        return weights

    def _grouped(self, table: Table, site: int, rng: np.random.Generator) -> Table:
        """Neighbours form the groups, and each grouping lies within the next. A group's responses are alike."""
        if not self._groupings:
            return table
        sizes = [min(_GROUP_ROWS * 2**place, 4 * _GROUP_ROWS) for place in range(len(self._groupings))]
        score = rng.normal(size=table.rows)
        for expr in self._demands.grouped_responses:
            values = table.evaluate(expr)[0]
            data = np.atleast_2d(values.data if isinstance(values, Numbers) else values.codes)[0]
            ranks = np.unique(data, return_inverse=True)[1]
            score += 0.7 * (ranks - ranks.mean()) / (ranks.std() or 1)
        table = table.take(np.argsort(score))
        for name, size in zip(self._groupings, sizes, strict=True):
            table.columns[name] = (site * table.rows + np.arange(table.rows) // size + 1).astype(float)
        return table

    def _blank(self, table: Table, rng: np.random.Generator) -> None:
        """The same rows lack all that may be missing, so two analyses have the same rows or differ by many."""
        uses, lacking = self._demands.uses, rng.random(table.rows) < _MISSING_SHARE
        subgroups = [table.passes(where) for where in dict.fromkeys([None, *(r.where for r in self._demands.row_sets)])]
        for inside in subgroups:
            spare = rng.permutation(np.flatnonzero(inside & ~lacking))
            wanted = min(_LEAST_MISSING, int(inside.sum()) // 5) - int((inside & lacking).sum())
            lacking[spare[: max(0, wanted)]] = True
        for name, data in table.columns.items():
            use = uses[name]
            if use.is_grouping:
                continue
            if use.is_tested_for_missing:
                data[rng.random(table.rows) < _TESTED_SHARE] = np.nan
            elif not (use.is_needed or use.is_time or use.is_binary):
                data[lacking] = np.nan

    def _warn(self, fault: str) -> None:
        self.warnings[f"{fault}. Check the expression, and the `range` or `levels` of its variables."] = None
