"""`evaluate` of a Cox model at a site: the concordance of the pairs within it, under the rules of such a fit.

The analyst chooses the coefficients, and two near sets of them differ by one pair. So the figures are rounded.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from smr_client.disclosure.releases import Release, SumsRelease
from smr_client.evidence import SquaredLoad
from smr_client.kinds.cox.evidence import largest_sum
from smr_client.kinds.cox.sample import Sample
from smr_client.kinds.cox.site import CoxWork
from smr_client.kinds.evaluate.pairs import pairs_by_row
from smr_client.kinds.evaluate.scored_rows import ScoredRows
from smr_client.kinds.survival.microaggregation import strictest_cell_rule
from smr_client.work.rounding import to_bits
from smr_client.work.step import Step
from smr_common.arrays import Floats
from smr_common.kinds.evaluate.releases import SUBJECT, Concordance
from smr_common.protocol.messages import Planned, Query, Sums
from smr_common.refusals import Code, Refusal

_FINEST = 2.0**-10  # The step of the concordance, unless that is less than `min_cell_rows` pairs.
_PAIR_BITS, _ERROR_BITS = 9, 5
_STEPS = 2.0**30  # Equal covariates then give equal scores.


class ConcordanceWork(ScoredRows):
    work_type = CoxWork

    def rehearse(self, step: Step, min_block_rows: int) -> Sequence[Release]:
        try:
            return [self.answer(Query(self.task.plan(min_block_rows), 1, SUBJECT), step)]
        except Refusal as refusal:
            if refusal.reason is not Code.BAD_REQUEST:  # A level or a kind is not the fit's. The aggregator says which.
                raise
            return ()

    @np.errstate(all="ignore")
    def answer(self, question: Planned, step: Step) -> Release:
        self.check_question(question, SUBJECT, step)
        cox = self.model
        assert isinstance(cox, CoxWork)
        sample, census = cox.sample(step, question.plan), cox.census(step, question.plan)
        pairs, concordant = step.once("pairs", partial(_pairs, sample, np.array(self.task.coefficients)))
        weights = sample.all_weight
        own = np.array([pairs.sum() / 2, concordant.sum() / 2, weights.sum(), len(weights)])
        total, agreeing, weight, rows = step.total("pairs", lambda: (own,))[0]
        load = SquaredLoad(cox.response, np.array(total), largest_sum(pairs, sample.all_person))
        evidence = census.evidence(cox.survey(step).people, [load])
        step.rules.check(evidence)
        share = agreeing / total if total > 0 else 0.0
        influence = np.bincount(sample.all_person, concordant - share * pairs)  # The infinitesimal jackknife.
        (squares,) = step.total("influence", lambda: (np.array([influence @ influence], dtype=np.float64),))
        coarsest = strictest_cell_rule(step) * (weight / rows) ** 2 / total
        unit = min(0.5, max(_FINEST, np.exp2(np.ceil(np.log2(coarsest)))))
        told = Concordance(
            to_bits(np.array([total]), _PAIR_BITS),
            np.array([np.round(share / unit) * unit]),
            to_bits(np.nan_to_num(np.sqrt(squares) / total), _ERROR_BITS),
        )
        return SumsRelease(Sums(told), evidence, "the rounded concordance")


def _pairs(sample: Sample, beta: Floats) -> tuple[Floats, Floats]:
    return pairs_by_row(sample, np.nan_to_num(np.round(sample.all_predictors(beta) * _STEPS)))
