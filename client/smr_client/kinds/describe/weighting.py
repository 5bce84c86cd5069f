"""A party's weighted means, deviations and shares, for the cells whose unweighted figures are told.

A heavy weight makes one person count for many. So a cell needs an effective size of `min_block_rows`, and each figure
is rounded in steps that grow with the largest share of the weight that one person holds. Nobody then shows in it more
finely than in the unweighted mean of the smallest group.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from smr_client.design.people import ByPerson
from smr_client.design.pieces import Piece
from smr_client.disclosure.special_rules import may_tell_figures
from smr_client.evidence import Load, SquaredLoad
from smr_client.executors import Executor
from smr_client.kinds.describe.moments import SD_STEPS
from smr_client.kinds.describe.scan import GroupedPiece, ScanSettings
from smr_client.work.pool_survey import votes
from smr_client.work.step import Step
from smr_common.arrays import Arrays, Floats
from smr_common.formula.values import Numbers, as_factor
from smr_common.kinds.describe.releases import MEAN_STEP

_SHARES = 2.0 ** -np.arange(1, 41)  # A pool's members vote on which of these one person's share exceeds.


@dataclass(frozen=True)
class Cell:
    """One column in one group. Without a column, it is all of the group's rows."""

    group: str
    column: int | None = None
    levels: tuple[str, ...] = ()  # Of a factor.
    centre: float = 0.0  # A number is summed less this, in units of `scale`.
    scale: float = 1.0


@dataclass(frozen=True)
class WeightedCells:
    """Each array has an entry for each cell. NaN is withheld."""

    weight: Floats
    mean: Floats
    sd: Floats
    shares: list[Floats]
    loads: list[Load]  # Of those that are told.


@dataclass(frozen=True)
class _Sums:
    people: ByPerson  # The weights, and the weighted deviations: absolute, and squared.
    rows: Floats  # (2, cells) the squared weights, and the weighted deviations with their signs.
    levels: Floats  # The weight of each cell's levels in turn.

    def squared_weights(self) -> Floats:
        people = self.people
        if people.units is None:
            return np.asarray(self.rows[0])
        return np.bincount(people.groups, people.sums[0] ** 2, people.size).astype(np.float64)


Scanner = Callable[[Sequence[Cell]], _Sums]


def scanner(source: ScanSettings, pieces: Sequence[Piece], executor: Executor) -> Scanner:
    def scan(cells: Sequence[Cell]) -> _Sums:
        rows, levels = np.zeros((2, len(cells))), np.zeros(sum(len(cell.levels) for cell in cells))

        def people() -> Iterator[ByPerson]:
            for part in executor.map(partial(_piece_sums, source, cells), pieces):
                rows[:] += part.rows
                levels[:] += part.levels
                yield part.people

        return _Sums(ByPerson.join(people(), 3, len(cells)), rows, levels)

    return scan


@np.errstate(all="ignore")
def weighted_cells(step: Step, cells: Sequence[Cell], scan: Scanner) -> WeightedCells:
    first = step.once("weighted sums", partial(scan, cells))

    def sums() -> Arrays:
        return first.people.totals[0], first.squared_weights(), first.rows[1], first.levels

    weight, squares, deviations, levels = step.total("weighted sums", sums)
    size, apart = np.nan_to_num(weight**2 / squares), np.nan_to_num(deviations / weight)
    centred = [replace(cell, centre=cell.centre + cell.scale * own) for cell, own in zip(cells, apart, strict=True)]
    people = step.once("weighted deviations", partial(scan, centred)).people
    absolute, squared = step.total("weighted deviations", lambda: tuple(people.totals[1:]))
    loads = [Load("", weight, people.largest[0]), Load("", absolute, people.largest[1])]
    loads.append(SquaredLoad("", squared, people.largest[2]))
    flags = [*map(step.rules.dominated, loads), *(people.largest[0] > share * weight for share in _SHARES)]
    found = step.total("weighted shares", lambda: votes(flags))[0] > 0
    has_enough = np.array([may_tell_figures(step.rules, own * (1 + 1e-9)) for own in size.tolist()])
    told = np.logical_and.accumulate(has_enough & ~found[:3])
    share = 2.0 ** -np.count_nonzero(~found[3:], axis=0)  # At least the largest, and under twice that.
    precision, (mean, scale) = MEAN_STEP / np.sqrt(size), np.array([(own.centre, own.scale) for own in centred]).T
    steps = np.minimum(SD_STEPS, 2 / share)
    sd = np.exp2(np.round(steps * np.log2(scale * np.sqrt(squared / weight))) / steps)
    by_cell = np.split(levels, np.cumsum([len(cell.levels) for cell in cells])[:-1])
    shares = [
        _rounded(own, np.maximum(precision[at] * np.sqrt(own * (1 - own)), share[at] / 2))
        for at, own in enumerate((total / whole).clip(0, 1) for total, whole in zip(by_cell, weight, strict=True))
    ]
    mean = np.where(sd > 0, _rounded(mean, sd * np.maximum(precision, share)), mean)
    return WeightedCells(
        np.where(told[0], _rounded(weight, share * weight), np.nan),
        np.where(told[1], mean, np.nan),
        np.where(told[2], sd, np.nan),
        [np.where(is_told, own, np.nan) for own, is_told in zip(shares, told[0], strict=True)],
        [replace(load, total=load.total[at], largest=load.largest[at]) for load, at in zip(loads, told, strict=True)],
    )


def _rounded(values: Floats, most: Floats) -> Floats:
    """Round to a multiple of the largest power of two that is no more than `most`."""
    unit = np.exp2(np.floor(np.log2(most * (1 + 1e-9))))
    return np.asarray(np.round(values / unit) * unit)


def _piece_sums(source: ScanSettings, cells: Sequence[Cell], piece: Piece) -> _Sums:
    grouped, variables = GroupedPiece(source, piece), source.task.variables
    wanted = {cell.column for cell in cells if cell.column is not None and variables[cell.column] not in source.absent}
    columns = {column: grouped.values(variables[column]) for column in wanted}
    rows, levels, parts = np.zeros((2, len(cells))), [], []
    for number, cell in enumerate(cells):
        is_absent = cell.column is not None and cell.column not in columns
        run = np.arange(piece.rows)[slice(0) if is_absent else grouped.runs.get(cell.group, slice(0))]
        apart, codes = np.zeros(len(run)), np.full(len(run), -1)
        if cell.column is not None and not is_absent:
            values = columns[cell.column].take(run := run[~columns[cell.column].missing()[run]])
            apart, codes = apart[: len(run)], codes[: len(run)]
            if cell.levels:
                place, factor = {level: at for at, level in enumerate(cell.levels)}, as_factor(values)
                codes = np.array([*(place.get(label, -1) for label in factor.labels), -1]).take(factor.codes)
            elif isinstance(values, Numbers):
                apart = (values.data - cell.centre) / cell.scale
        weights = grouped.weights[run]
        rows[:, number] = weights @ weights, weights @ apart
        levels.append(np.bincount(codes + 1, weights, len(cell.levels) + 1)[1:])
        loads = [weights, weights * np.abs(apart), weights * apart**2]
        parts.append(ByPerson.of(grouped.units(run), loads, np.full(len(run), number), len(cells)))
    return _Sums(ByPerson.join(parts), rows, np.concatenate(levels))
