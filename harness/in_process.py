"""The product's own site and aggregator mathematics, joined in one process without files or sockets."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from smr_client.blocks.building import build
from smr_client.blocks.partitions import Partitioner
from smr_client.design.design_info import DesignInfo
from smr_client.design.frames import Model, frame_of
from smr_client.design.pieces import MemoryPiece, Piece
from smr_client.design.shards import MemoryShardStore
from smr_client.design.survey import join_surveys, survey_frame
from smr_client.disclosure.rules import Rules
from smr_client.executors import LocalThreads
from smr_client.representatives.reduction import Reduction
from smr_common.formula.columns import Kind
from smr_common.formula.values import Factor, Numbers, Values
from smr_common.limits import LIMITS
from smr_common.protocol.job import Fit
from smr_common.protocol.messages import Answer, Describe, Question, Represent
from smr_common.refusals import Refusal
from smr_server._rounds.conduct import conduct
from smr_server._rounds.dialogue import Exchange, advance

NO_RULES = Rules(1, 1, 1.0, 1.0, 0.0, LIMITS.levels)


def piece_of(columns: Mapping[str, Any], file: int = 0) -> MemoryPiece:
    """Return a piece from arrays of numbers, booleans or text."""
    values: dict[str, Values] = {}
    for name in columns:
        array = np.asarray(columns[name])
        if array.dtype.kind in "OU":
            labels, codes = np.unique(array.astype(str), return_inverse=True)
            values[name] = Factor(codes, labels.tolist())
        else:
            values[name] = Numbers(array.astype(np.float64), Kind.BOOLEAN if array.dtype == bool else Kind.NUMBER)
    return MemoryPiece(values, len(array), file)


class Site:
    def __init__(
        self, name: str, fit: Fit, pieces: Sequence[Piece], rules: Rules, partitioner: Partitioner | None = None
    ) -> None:
        self.name = name
        self.answers: list[tuple[Question, Answer]] = []
        self.reduction: Reduction | None = None
        self._model = Model(fit, name)
        self._pieces = pieces
        self._rules = rules.tightened(fit.min_block_rows)
        self._cutter = partitioner

    def answer(self, question: Question) -> Answer:
        try:
            answer = self._answer(question)
        except Refusal as refusal:
            answer = refusal
        self.answers.append((question, answer))
        return answer

    def _answer(self, question: Question) -> Answer:
        model, rules = self._model, self._rules
        if isinstance(question, Describe):
            surveys = [survey_frame(model, frame_of(model, piece), rules.max_levels) for piece in self._pieces]
            self._survey = join_surveys(surveys)
            rules.check_survey(self._survey)
            return self._survey.description(LIMITS.rounds, 0)
        if self.reduction is None:
            design = DesignInfo(model, question.plan, self._survey, rules.min_cell_rows)
            pieces = list(zip(self._pieces, self._survey.kept, strict=True))
            built = build(design, pieces, rules, LocalThreads(), MemoryShardStore(), self._cutter)
            built.blocks.form(rules)
            self.reduction = Reduction(built, rules, LocalThreads())
        if isinstance(question, Represent):
            summary, grounds = self.reduction.represent(question.beta, rules)
            rules.check_release(grounds)
            return summary
        totals, grounds = self.reduction.total(question.beta)
        rules.check_release(grounds)
        return totals


def federate(fit: Fit, sites: Sequence[Site]) -> dict[str, Any]:
    """Return the result that `--json` would print."""
    dialogue = conduct("in-process", fit, 1)
    exchange = None
    while not isinstance(question := advance(dialogue, exchange), dict):
        exchange = Exchange(question, {site.name: site.answer(question) for site in sites})
    return question
