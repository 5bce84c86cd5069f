"""What a party tells for a fit with noise, and in the first stages of any job with noise."""

from functools import partial

from smr_common.kinds.noisy_glm.sums import COUNT_EDGES, OFFSET_EDGES, SCORE_EDGES, Fate, layout_of
from smr_common.kinds.noisy_glm.task import LAST, START, STEP
from smr_common.protocol import label_table
from smr_common.protocol.declarations import Array, Declared, Form, Needs
from smr_common.protocol.fit import Fit
from smr_common.protocol.messages import Planned, Query, Sums
from smr_common.protocol.privacy import KINDS, LEVELS, Privacy

noisy = partial(Array, needs=Needs.NOISE)
_FATES = noisy("fates", (len(Fate),), "The rows that are used, clipped and dropped")
_STEP = noisy("information", ("u",), "The information's upper triangle"), noisy("score", ("p",), "The score")
VOTES = Declared("`--epsilon`, first", noisy("kinds", ("v",), "Whether columns hold numbers or words"))
LABELS = Declared("`--epsilon`, with factors", noisy("levels", label_table.SHAPE, "The levels that many rows have"))
FIRST_ROUND = Declared(
    "`fit --epsilon`, its start",
    _FATES,
    noisy("responses", (len(COUNT_EDGES) + 1,), "A histogram of the response"),
    noisy("offsets", (len(OFFSET_EDGES) + 1,), "A histogram of the offset"),
)
ROUND = Declared(
    "`fit --epsilon`, each step", *_STEP, noisy("sizes", (len(SCORE_EDGES) + 1,), "A histogram of the scores' sizes")
)
LAST_ROUND = Declared("`fit --epsilon`, the last", *_STEP, _FATES, noisy("squares", (1,), "The squared scores, summed"))
STAGES = {KINDS: VOTES, LEVELS: LABELS, START: FIRST_ROUND, STEP: ROUND, LAST: LAST_ROUND}


def kinds_form(privacy: Privacy) -> Form:
    tested = len(privacy.usage.tested)
    return Form(Sums, VOTES.sized(v=tested) if tested else ())


def form(fit: Fit, question: Planned) -> Form | None:
    if not isinstance(question, Query) or question.subject not in (START, STEP, LAST):
        return None
    p = len(layout_of(fit, question.plan.variables).names)
    return Form(Sums, STAGES[question.subject].sized(p=p, u=p * (p + 1) // 2))
