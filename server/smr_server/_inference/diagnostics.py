"""Warnings that several models share."""

from collections.abc import Sequence

import numpy as np

from smr_common.arrays import Bools, Floats
from smr_common.formula.layout import Layout
from smr_server._inference.newton import TOLERANCE
from smr_server._inference.sites import listed
from smr_server._results.model_fit import RoundRecord


def aliased_terms(layout: Layout, estimable: Bools, from_centres: bool) -> str | None:
    aliased = [name for name, kept in zip(layout.names, estimable, strict=True) if not kept]
    if not aliased:
        return None
    cause = "the earlier terms determine them" + (", at least in these blocks" if from_centres else "")
    advice = "Use more --blocks, or smr-exact." if from_centres else "Drop them, or a term that they repeat."
    return f"Aliased, so not estimated: {listed(aliased)}; {cause}. {advice}"


def separated_terms(layout: Layout, ranges: Floats, step: Floats, errors: Floats) -> str | None:
    reach = ranges.copy()
    reach[[c for group in layout.groups if not group.numbers for c in group.columns if c >= 0]] = 1.0
    moving = (np.abs(step) * reach > 0.2) & (errors * reach > 10)
    return separation_text([layout.names[index] for index in np.flatnonzero(moving)])


def separation_text(names: Sequence[str]) -> str | None:
    if not names:
        return None
    return (
        f"Separation: {listed(names)} predict(s) the outcome "
        "perfectly in some rows, so the estimates run towards infinity and their errors and p-values mean "
        "nothing. Pool or drop these levels or terms."
    )


def convergence_warning(history: Sequence[RoundRecord]) -> str:
    step = next((step.step for step in reversed(history) if step.step is not None), None)
    moved = "" if step is None else f": the last step was {step:.2g} standard errors, and must be under {TOLERANCE}"
    return f"Not converged after {len(history)} round(s){moved}. Do not rely on these estimates."
