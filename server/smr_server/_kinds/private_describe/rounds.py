"""A table with noise at the aggregator: settle the levels, ask for the table, and then refine its histograms."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import inf, sqrt

import numpy as np

from smr_common.arrays import Floats
from smr_common.formula.columns import ColumnKind
from smr_common.formula.labels import LOGICAL_LEVELS
from smr_common.formula.layout import Levels
from smr_common.formula.levels import level_names
from smr_common.formula.spelling import spell
from smr_common.kinds.describe.task import name_of
from smr_common.kinds.private_describe.releases import table_slots
from smr_common.kinds.private_describe.task import PrivateDescribe
from smr_common.protocol.messages import Plan
from smr_common.protocol.noise_options import bound_of
from smr_server._kinds.describe.result import OVERALL, DescribedColumn, Group, Participant
from smr_server._kinds.private_describe.bins import Bins, Counts, edges_of
from smr_server._kinds.private_describe.figures import NumberSums, count, factor_group, number_group
from smr_server._kinds.private_describe.result import ColumnNoise, PrivatelyDescribed
from smr_server._results.warning_codes import Caution, WarningCode
from smr_server._rounds.dialogue import Dialogue, Parties
from smr_server._rounds.noisy_stages import NoisyStages, too_few_levels

_CLEAR = 4.0  # Standard deviations of the noise.


@dataclass(frozen=True)
class _Cut:
    """One group, or all of them together."""

    name: str
    groups: slice
    rows: float
    widening: float  # Of the noise, by adding groups.

    def of(self, array: Floats) -> Floats:
        return np.asarray(array[self.groups].sum(axis=0))


def run(task: PrivateDescribe, parties: Parties) -> Dialogue[PrivatelyDescribed]:
    stages, by = NoisyStages(task.privacy, parties), task.table.by
    levels = yield from stages.settle_levels(task.variables, task.bounds)
    if by and not levels[-1]:
        raise too_few_levels(by, (), task.privacy, task.bounds)
    plan, names = Plan((), levels, 0), level_names(task.variables[-1], levels[-1]) if by else (OVERALL,)
    table_slots(task, plan)
    rows, *arrays = yield from stages.ask(plan)
    rows_noise, *noises = stages.noise()
    cuts = [_Cut(name, slice(at, at + 1), float(rows[at]), 1.0) for at, name in enumerate(names)]
    cuts += [_Cut(OVERALL, slice(None), float(rows[:-1].sum()), sqrt(len(names)))] * bool(by)
    sites, told, bins = tuple(_participants(stages)), [], {}
    for index, expr in enumerate(task.table.variables):
        taken = 4 if task.is_number(index) else 1
        told.append(([array.reshape(len(names), -1) for array in arrays[:taken]], noises[:taken]))
        del arrays[:taken], noises[:taken]
        if task.is_number(index) and (bound := bound_of(expr, task.bounds)):
            bins[index] = Bins.even(bound, told[-1][0][-1], told[-1][1][-1], float(told[-1][0][0][:, 0].sum()))
    while stages.number < len(task.privacy.stages) - 1:
        edges = [own.next_edges(task.table.quantiles) for own in bins.values()]
        counts = yield from stages.ask(plan, *(each[1:-1] for each in edges))
        for own, each, told_counts, sd in zip(bins.values(), edges, counts, stages.noise(), strict=True):
            own.add(Counts(each, told_counts.reshape(len(names), -1), sd))
    found = [_column(task, at, levels[at], cuts, *own, bins.get(at), stages.warnings) for at, own in enumerate(told)]
    if by and rows[-1] > max(_CLEAR * rows_noise, 0.5):
        stages.warnings.append(
            WarningCode.DROPPED_ROWS.saying(
                f"About {rows[-1]:,.0f} rows are left out: `{name_of(by)}` is missing, or too rare."
            )
        )
    columns, noise = zip(*found, strict=True)
    return PrivatelyDescribed(
        job=parties.job,
        rows=count(rows[:-1].sum()),
        by=name_of(by) if by else None,
        where=spell(task.where) if task.where else None,
        columns=columns,
        sites=sites,
        epsilon=task.epsilon,
        delta=task.privacy.delta,
        colluders=task.privacy.colluders if parties.pools else None,
        noise=noise,
    ).with_warnings(*_noise_warning(columns, noise), *stages.warnings)


def _column(
    task: PrivateDescribe,
    index: int,
    levels: Levels,
    cuts: Sequence[_Cut],
    arrays: Sequence[Floats],
    noise: Sequence[float],
    bins: Bins | None,
    warnings: list[Caution],
) -> tuple[DescribedColumn, ColumnNoise]:
    expr = task.variables[index]
    name, bound = name_of(expr), bound_of(expr, task.bounds) if task.is_number(index) else None
    groups: list[Group] = []
    errors: list[float] = []
    for cut in cuts:
        if bound and bins:
            parts = (*arrays[:3], bins.drawn.counts, bins.finest.counts)
            sums, own = NumberSums(*map(cut.of, parts)), [each * cut.widening for each in noise]
            group, error = number_group(cut.name, cut.rows, sums, own, bins.finest.edges, task.table.quantiles)
            errors.append(error)
        else:
            group = factor_group(
                cut.name, cut.rows, cut.of(arrays[0]), noise[0] * cut.widening, levels and level_names(expr, levels)
            )
        groups.append(group)
    if not bound and (others := cuts[-1].of(arrays[0])[-2]) > max(_CLEAR * noise[0] * cuts[-1].widening, 0.5):
        warnings.append(
            WarningCode.WITHHELD.saying(
                f"About {others:,.0f} rows have levels of `{name}` that are too rare to be found. Declare them with "
                "factor(), or give --bounds if it is a number."
            )
        )
    if bins and (width := bins.doubt(task.table.quantiles)):
        warnings.append(
            WarningCode.WIDE_BOUNDS.saying(
                f"The quantiles of `{name}` are known only to within {width:.2g}. Narrow its --bounds."
            )
        )
    overall = groups.pop() if task.table.by else None
    kind = ColumnKind.NUMBER if bound else ColumnKind.BOOLEAN if levels == LOGICAL_LEVELS else ColumnKind.TEXT
    column = DescribedColumn(
        name, kind, tuple(groups), overall, edges=tuple(edges_of(bound).tolist()) if bound else None
    )
    return column, ColumnNoise(name, noise[0], tuple(errors[: len(groups)]))


def _participants(stages: NoisyStages) -> Iterator[Participant]:
    for name, sums in stages.answers.items():
        rows = sums.arrays[0]
        noise = stages.privacy.party_scale(stages.privacy.stages[stages.number].shares[0], stages.members(name))
        dropped = count(rows[-1]) if rows[-1] > _CLEAR * noise else 0
        yield Participant(name, count(rows[:-1].sum()), dropped, stages.parties.pools.get(name))


def _noise_warning(columns: Sequence[DescribedColumn], noise: Sequence[ColumnNoise]) -> Iterator[Caution]:
    def is_noisy(column: DescribedColumn, own: ColumnNoise) -> bool:
        if column.kind is ColumnKind.NUMBER:
            pairs = zip(column.groups, own.means, strict=True)
            return not all((error or inf) * sqrt(group.rows or 0) < (group.sd or 0.0) for group, error in pairs)
        counts = [each or 0 for group in column.groups for each in (group.levels or {}).values()]
        return own.count**2 > min(counts, default=0)

    if noisy := [column.name for column, own in zip(columns, noise, strict=True) if is_noisy(column, own)]:
        yield (
            WarningCode.NOISY.saying(
                f"Noise outweighs sampling error in some figures of {', '.join(noisy)}. Fewer columns or groups, "
                "narrower --bounds or a larger --epsilon would lessen it."
            )
        )
