"""Stable codes for a result's warnings; docs/warnings.md explains each. The words of a warning may change."""

from collections.abc import Iterable
from enum import StrEnum
from typing import NamedTuple


class WarningCode(StrEnum):
    ALIASED = "aliased"
    APPROXIMATE = "approximate"
    BLURRED_CURVE = "blurred-curve"
    BLURRED_TEST = "blurred-test"
    BOUNDARY = "boundary"
    CLIPPED_ROWS = "clipped-rows"
    COARSE_BINS = "coarse-bins"
    DECLINED_STEPS = "declined-steps"
    DIFFERS_FROM_R = "differs-from-r"
    DROPPED_ROWS = "dropped-rows"
    EVENT_LEVEL = "event-level"
    FEW_GROUPS = "few-groups"
    FEW_IMPUTED = "few-imputed"
    FRACTIONAL_WEIGHTS = "fractional-weights"
    HIDDEN_TAIL = "hidden-tail"
    IMPUTED_INTERACTION = "imputed-interaction"
    INFINITE_THETA = "infinite-theta"
    JOINED_LEVELS = "joined-levels"
    LEFT_OUT = "left-out"
    LEVEL_ORDER = "level-order"
    LOOK_ALIKES = "look-alikes"
    NEW_GROUP = "new-group"
    NO_DEVIANCE = "no-deviance"
    NO_EVENTS = "no-events"
    NOBODY_AT_RISK = "nobody-at-risk"
    NOISY = "noisy"
    NOT_CONVERGED = "not-converged"
    NOT_PROPORTIONAL = "not-proportional"
    NOT_TESTED = "not-tested"
    ONE_OUTCOME = "one-outcome"
    OVERDISPERSION = "overdispersion"
    POOR_QUADRATURE = "poor-quadrature"
    ROUGH_BALANCE = "rough-balance"
    ROUGH_QUANTILES = "rough-quantiles"
    SCARCE_TEXT = "scarce-text"
    SEPARATION = "separation"
    SINGULAR_FIT = "singular-fit"
    SITES_DISAGREE = "sites-disagree"
    SMALL_COUNTS = "small-counts"
    UNCODED = "uncoded"
    UNITS = "units"
    UNSEEN_LEVEL = "unseen-level"
    UNUSABLE_COLUMN = "unusable-column"
    UPGRADE = "upgrade"
    WIDE_BOUNDS = "wide-bounds"
    WITHHELD = "withheld"

    def saying(self, text: str) -> "Caution":
        return Caution(self, text)

    def each(self, texts: Iterable[str | None]) -> "list[Caution]":
        return [Caution(self, text) for text in texts if text]

    @property
    def revision(self) -> int:
        """The first revision of the protocol whose aggregators give this warning."""
        return _REVISIONS.get(self, 2)


class Caution(NamedTuple):
    code: WarningCode
    text: str


_W = WarningCode
_FIRST = (_W.ALIASED, _W.APPROXIMATE, _W.DROPPED_ROWS, _W.NO_DEVIANCE, _W.NOT_CONVERGED, _W.OVERDISPERSION)
_THIRD = (
    *(_W.BLURRED_TEST, _W.EVENT_LEVEL, _W.FEW_IMPUTED, _W.HIDDEN_TAIL, _W.IMPUTED_INTERACTION, _W.JOINED_LEVELS),
    *(_W.LEFT_OUT, _W.POOR_QUADRATURE, _W.ROUGH_BALANCE, _W.SCARCE_TEXT, _W.UNITS, _W.UNSEEN_LEVEL, _W.UPGRADE),
    _W.WIDE_BOUNDS,
)
_REVISIONS = dict.fromkeys((*_FIRST, _W.SEPARATION, _W.SITES_DISAGREE), 1) | dict.fromkeys(_THIRD, 3)
