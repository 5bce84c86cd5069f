"""One fit's working state at a site, from the folder to its blocks."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from smr_client.blocks.blocking import BlockMemory
from smr_client.blocks.building import build
from smr_client.cache.arrow_files import CachedPiece
from smr_client.cache.store import Cache, Snapshot
from smr_client.design.design_info import DesignInfo
from smr_client.design.frames import Model, frame_of
from smr_client.design.survey import Survey, join_surveys, survey_frame
from smr_client.disclosure.ledger import Coverage
from smr_client.disclosure.rules import Rules
from smr_client.disclosure.sketches import Sketch
from smr_client.executors import Executor
from smr_client.representatives.reduction import Reduction
from smr_common.choices import Method
from smr_common.formula.columns import Kind
from smr_common.formula.labels import look_alikes
from smr_common.formula.signatures import columns_of
from smr_common.protocol.messages import Plan
from smr_common.refusals import Code, Refusal


@dataclass(frozen=True)
class Dataset:
    """Where a site's data are, and where its work happens."""

    data: Path
    cache: Cache
    executor: Executor

    def snapshot(self, versions: dict[str, str] | None = None) -> Snapshot:
        """Return the folder as it is now, which must be as `versions` has it if they are given."""
        snapshot = self.cache.snapshot(self.data)
        if versions is not None and versions != snapshot.versions:
            changed = sorted({name for name, _ in versions.items() ^ snapshot.versions.items()})
            raise Refusal(Code.DATA_CHANGED, detail=f"Changed since the job began: {', '.join(changed[:10])}.")
        return snapshot


class Workspace:
    def __init__(self, dataset: Dataset, snapshot: Snapshot, job: str, model: Model, rules: Rules) -> None:
        """Survey the model's rows."""
        self._dataset, self._job, self._model = dataset, job, model
        self.versions = snapshot.versions
        self._pieces = snapshot.pieces(model.fit.columns())
        found = dataset.executor.map(partial(_survey, model, rules.max_levels), self._pieces)
        surveys, whole, covered = zip(*found, strict=True)
        self.survey = join_surveys(list(surveys))
        self.coverage = Coverage(np.sum(covered, axis=0), np.sum(whole, axis=0))
        self._reduction: Reduction | None = None
        _reject_what_only_all_rows_show(snapshot, model, self.survey)

    def reduction(self, plan: Plan, rules: Rules, memory: BlockMemory | None = None) -> Reduction:
        """Return the job's blocks, made on the first call: afresh, or as `memory` has them."""
        if self._reduction is None:
            design = DesignInfo(self._model, plan, self.survey, rules.min_cell_rows)
            rules.check_design(self.survey.rows, design.p)
            copies = 2 if self._model.fit.method is Method.SMR else 1  # The split by sign sorts them again.
            shard_store = self._dataset.cache.shard_store(self._job, copies * self.survey.rows * design.row_bytes)
            pieces = list(zip(self._pieces, self.survey.kept, strict=True))
            built = build(design, pieces, rules, self._dataset.executor, shard_store)
            if memory:
                built.blocks.restore(memory)
            else:
                built.blocks.form(rules)
            self._reduction = Reduction(built, rules, self._dataset.executor)
            self._pieces = []  # Unmap them: the shards are all that the job needs from here on.
        return self._reduction


def _reject_what_only_all_rows_show(snapshot: Snapshot, model: Model, survey: Survey) -> None:
    for column in model.fit.columns() if survey.rows == 0 else ():
        if snapshot.catalogue.kind(column) is Kind.EMPTY:
            raise Refusal(Code.MIN_BLOCK_ROWS, column, "The column has no value in any row.")
    for expr, variable in zip(model.fit.formula.variables, survey.variables, strict=True):
        kept = any(snapshot.folder.settings.for_header(column)[1].case == "keep" for column in columns_of(expr))
        codes = [label for label in variable.counts if label.isdecimal()]
        for one, other in () if kept else look_alikes(codes):
            advice = "A file has probably lost its leading zeros. Set `kind: number` or `codes` in dataset.yaml."
            raise Refusal(Code.AMBIGUOUS_LEVELS, variable.name, f"It has both {one!r} and {other!r}. {advice}")


def _survey(model: Model, max_levels: int, piece: CachedPiece) -> tuple[Survey, Sketch, Sketch]:
    frame = frame_of(model, piece)
    return survey_frame(model, frame, max_levels), *piece.sketches(frame.excluded)
