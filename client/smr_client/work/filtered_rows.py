"""How many of a party's rows fail a job's filter. None and a few give the same answer."""

from functools import partial

import numpy as np

from smr_client.design.hashing import Hashes
from smr_client.design.people import distinct
from smr_client.design.pieces import Piece
from smr_client.disclosure.special_rules import may_tell_filtered
from smr_client.work.pool_survey import votes
from smr_client.work.step import Step
from smr_client.work.tables import Table
from smr_common.arrays import Arrays
from smr_common.formula.evaluation import Evaluator
from smr_common.formula.signatures import columns_of
from smr_common.formula.tree import Expr
from smr_common.formula.values import Factor, plain
from smr_common.protocol.job import Task


def filtered_rows(task: Task, where: Expr, table: Table, step: Step) -> int:
    def counts() -> Arrays:
        pieces = table.pieces([*dict.fromkeys(columns_of(where))] or task.columns()[:1])
        parts = [*table.executor.map(partial(_failing, where, step.party.site), pieces)]
        rows, units = sum(rows for rows, _ in parts), [units for _, units in parts if units is not None]
        return (np.array([rows, len(distinct(np.concatenate(units))) if units else rows], dtype=np.uint64),)

    rows, people = step.total("filtered rows", counts, for_job=True)[0].tolist()
    (few,) = step.total("few filtered", lambda: votes([not may_tell_filtered(step.rules, people)]), for_job=True)
    return 0 if few.any() else int(rows)


def _failing(where: Expr, site: str, piece: Piece) -> tuple[int, Hashes | None]:
    evaluator = Evaluator(piece.columns().__getitem__, piece.rows, Factor(np.zeros(piece.rows, dtype=np.int8), (site,)))
    fails, units = plain(evaluator.evaluate(where)[0]) != 1, piece.units()
    return int(fails.sum()), None if units is None else distinct(units[fails])
