"""A party's rows as a single block: for a pool, and for models that have no use for a partition."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from smr_client.design.design_info import DesignInfo
from smr_client.design.frames import Frame, Model, frame_of
from smr_client.design.hashing import Hashes
from smr_client.design.leverage import gram_of, leverage_under
from smr_client.design.people import ByPerson
from smr_client.design.pieces import Piece
from smr_client.design.rows import Rows
from smr_client.design.shards import Shard, ShardStore, sort_rows
from smr_client.design.survey import Survey
from smr_client.evidence import Cells, Evidence, Leverage, Load
from smr_client.reducer import Reduced
from smr_client.work.step import Step
from smr_client.work.tables import Table
from smr_common.arrays import Arrays, Floats
from smr_common.protocol.messages import Plan

_Runs = Callable[[Frame], Hashes] | None


class ModelRows:
    """`shards` hold the site's own rows in the order of its files. A member of a pool may have none."""

    def __init__(
        self,
        model: Model,
        plan: Plan,
        survey: Survey,
        pieces: Sequence[Piece],
        table: Table,
        step: Step,
        runs: _Runs = None,
    ) -> None:
        """With `runs`, each shard is sorted into runs of the labels that it gives."""
        self.design = DesignInfo(model, plan, survey, step.rules.min_cell_rows)
        step.rules.check_design(survey.people, self.design.p)
        self.survey, self.executor = survey, table.executor
        self.pieces = [piece for piece, kept in zip(pieces, survey.kept, strict=True) if kept]
        stored = self.store(table, runs)
        self.shards = [shard for shard, _ in stored]
        self._sums = sum((sums for _, sums in stored), np.zeros(self.design.number_count + 1))
        self._leverage: Leverage | None = None

    def store(self, table: Table, runs: _Runs) -> list[tuple[Shard, Floats]]:
        store = table.shard_store(sum(self.survey.kept) * self.design.row_bytes)
        return list(self.executor.map(partial(_store, self.design, store, runs), self.pieces))

    @cached_property
    def tag(self) -> str:
        """Tells totals under this plan from those under another."""
        return hashlib.sha256(repr(self.design.plan).encode()).hexdigest()[:16]

    def means(self, step: Step) -> Floats:
        """Return the party's means of `Rows.numbers` under the prior weights, and centre the design on them."""
        (sums,) = step.total("means", lambda: (self._sums,), for_job=True)
        means: Floats = sums[1:] / sums[0]
        self.design.centre_on(means)
        return means

    def gram(self, step: Step) -> Floats:
        """Return the party's X'X of the shifted matrix, under the prior weights."""

        def own() -> Arrays:
            return (gram_of(self.design, self.shards, self.executor),)

        self.means(step)
        return step.total(f"gram {self.tag}", own, for_job=True)[0]

    def leverage(self, step: Step) -> Leverage:
        """Call this before any pass over the shards: it centres the design, and refuses one that singles out a row."""
        if self._leverage is None:
            self._leverage = Leverage(
                self.design.p,
                *leverage_under(self.gram(step), self.design, self.shards, self.executor, step.rules.max_leverage / 4),
            )
        step.rules.check_leverage(self._leverage)
        return self._leverage

    def by_person(self, measure: Callable[[Rows], Sequence[Floats]], loads: int) -> ByPerson:
        """Sum by person, in a pass of its own, the `loads` arrays that `measure` gives for some rows."""
        return ByPerson.join(self.executor.map(partial(_by_person, self.design, measure), self.shards), loads)

    def reduced(self, of_tile: Callable[[DesignInfo, Rows], Reduced]) -> Reduced:
        """Add up what a function at module level finds in each tile. A member without rows gets zeros."""
        if not self.shards:
            with np.errstate(all="ignore"):
                return of_tile(self.design, self.design.blank_rows(1))
        return Reduced.join(self.executor.map(partial(_reduced, self.design, of_tile), self.shards))

    def evidence(self, step: Step, loads: Sequence[Load] = (), cells: Sequence[Cells] = ()) -> Evidence:
        counted = [Cells(v.name, np.array(list(v.counts.values()), dtype=np.float64)) for v in self.survey.counted()]
        rows = np.array([float(self.survey.people)])
        return Evidence(rows=rows, cells=[*counted, *cells], loads=loads, leverage=self.leverage(step))


def _store(design: DesignInfo, store: ShardStore, runs: _Runs, piece: Piece) -> tuple[Shard, Floats]:
    frame = frame_of(design.model, piece)
    rows = replace(design.rows(frame), category=None)
    return stored_with_sums(store, rows, runs(frame) if runs else None)


def stored_with_sums(store: ShardStore, rows: Rows, keys: Hashes | None = None) -> tuple[Shard, Floats]:
    """The sums are those of the prior weights, and of `Rows.numbers` under them."""
    one_run = np.zeros(1, dtype=np.intp)
    rows, starts, labels = (rows, one_run, one_run) if keys is None else sort_rows(rows, keys)
    return Shard(store.put(rows), starts, labels), np.append(rows.prior.sum(), rows.numbers @ rows.prior)


@np.errstate(all="ignore")
def _reduced(design: DesignInfo, of_tile: Callable[[DesignInfo, Rows], Reduced], shard: Shard) -> Reduced:
    return Reduced.join(of_tile(design, rows) for rows, _, _ in shard.tiles(design.tile_rows))


def _by_person(design: DesignInfo, measure: Callable[[Rows], Sequence[Floats]], shard: Shard) -> ByPerson:
    return ByPerson.join(ByPerson.of(rows.units, measure(rows)) for rows, _, _ in shard.tiles(design.tile_rows))
