"""A fit with noise at the aggregator. Its rounds are fixed in advance, and it sees nothing but sums with noise."""

from functools import partial
from math import sqrt

import numpy as np

from smr_common.choices import FamilyName
from smr_common.formula.layout import Layout
from smr_common.kinds.noisy_glm.sums import COUNT_EDGES, UNIT_EDGES, Fate, layout_of
from smr_common.protocol.fit import Fit
from smr_common.protocol.messages import Plan
from smr_common.statistics.glm import Glm
from smr_server._kinds.noisy_glm.inference import LastRound, noisy_fit
from smr_server._kinds.noisy_glm.newton import Information, Iterate, centre_and_spread, mean_offset, mean_response
from smr_server._kinds.noisy_glm.result import NoisyFit
from smr_server._kinds.noisy_glm.scaling import MadeUpRows
from smr_server._rounds.dialogue import Dialogue, Parties
from smr_server._rounds.noisy_stages import NoisyStages, declared_levels, too_few_levels

_STAND_INS = ("a", "b")


def run(fit: Fit, parties: Parties) -> Dialogue[NoisyFit]:
    assert fit.privacy
    stages, variables = NoisyStages(fit.privacy, parties), fit.formula.variables
    _rehearse(fit)
    levels = yield from stages.settle_levels(variables, fit.bounds)
    for expr, own in zip(variables, levels, strict=True):
        if expr in fit.privacy.usage.factors and len(own) < 2:
            raise too_few_levels(expr, own, fit.privacy, fit.bounds)
    layout, plan = layout_of(fit, levels), Plan((), levels, 0)
    state = yield from _start(fit, layout, plan, stages)
    while True:
        upper, score, *rest = yield from stages.ask(plan, *state.arrays())
        noise = stages.noise()
        information = Information.unpacked(upper, len(score), noise[0])
        step, shortened = state.step(information, score)
        if stages.number == len(fit.privacy.stages) - 1:
            last = LastRound(information, step, shortened, rest[0], float(rest[1][0]), *noise[1:])
            return noisy_fit(fit, layout, stages, state, last)
        # Bias matters only at the end, where it must stay under the noise. Until then, hard clipping is steadier.
        is_early = stages.number < len(fit.privacy.stages) - 3
        may_lose = 2.5 * stages.noise(stages.number + 1)[1]
        state.rescale(information, rest[0], noise[2], max(may_lose, 0.04 * state.people * is_early))


def _rehearse(fit: Fit) -> None:
    """Raise for a model that cannot be laid out or scaled, before any site spends on it."""
    privacy = fit.privacy
    assert privacy
    levels = [
        _STAND_INS if expr in privacy.usage.factors else declared_levels(expr, privacy, _STAND_INS)
        for expr in fit.formula.variables
    ]
    if not any("labels" in getattr(expr, "names", ()) for expr in privacy.usage.factors):
        MadeUpRows(fit).scaling(layout_of(fit, levels))
    if fit.family is FamilyName.GAUSSIAN:
        MadeUpRows(fit).values(fit.formula.response)


def _start(fit: Fit, layout: Layout, plan: Plan, stages: NoisyStages) -> Dialogue[Iterate]:
    glm, scaling = Glm(fit.family, fit.link), MadeUpRows(fit).scaling(layout)
    edges, is_gaussian = COUNT_EDGES, fit.family is FamilyName.GAUSSIAN
    if is_gaussian:
        y = MadeUpRows(fit).values(fit.formula.response)
        edges = np.nanmin(y) + UNIT_EDGES * (np.nanmax(y) - np.nanmin(y) or 1.0)
    fates, responses, offsets = yield from stages.ask(plan, edges)
    noise = stages.noise()
    people = max(float(fates[Fate.USED]), noise[0], 1.0)
    start = partial(Iterate.at, glm, scaling, people, stages.noise(stages.number + 1)[0])
    if is_gaussian:
        centre, spread = (float(edges[-1] - edges[0]) * part for part in centre_and_spread(responses, noise[1]))
        return start(float(edges[0]) + centre, 0.0, spread)
    mu = mean_response(glm, responses, noise[1], people)
    offset = mean_offset(glm, offsets, noise[2]) if fit.formula.offsets else 0.0
    spread = max(mu, 1 - mu) if fit.family.is_binomial else 1 + 2 * sqrt(mu) + mu
    return start(mu, offset, spread)
