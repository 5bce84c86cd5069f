"""Say what a refusal that names a model's groups or clusters means. A site sends only a code and the name."""

from typing import TypeVar

from smr_common.formula.spelling import spell
from smr_common.protocol.fit import Fit
from smr_common.refusals import Code
from smr_server._rounds.dialogue import Dialogue, Refused

Outcome = TypeVar("Outcome")
_OF_CLUSTERS: dict[str, str] = {
    Code.MIN_CELL_ROWS: "a site has too few clusters, or hardly anyone shares one. Choose other clusters, use "
    "--robust, or let the sites form a pool.",
    Code.MAX_ROW_SHARE: "one cluster would dominate a site's sum of squared scores, by its size or as an outlier. "
    "Choose smaller clusters, or let the sites form a pool.",
}
_OF_GROUPS: dict[str, str] = {
    Code.MIN_CELL_ROWS: "a site has too few groups, or one is so small that its rows could be worked out. Group by a "
    "plain column, leave out the filter, or use --cluster in place of the random intercept.",
    Code.MAX_ROW_SHARE: "a very small group would dominate a site's sums. Use --cluster, or let the sites form a pool.",
}


def with_group_advice(fit: Fit, dialogue: Dialogue[Outcome]) -> Dialogue[Outcome]:
    try:
        return (yield from dialogue)
    except Refused as error:
        grouping = next(iter(fit.formula.groups), fit.cluster)
        advice = (_OF_GROUPS if fit.formula.groups else _OF_CLUSTERS).get(error.code)
        if not (grouping and advice and spell(grouping) in error.columns):
            raise
        raise error.followed_by(f"Where `{spell(grouping)}` is named, {advice}") from None
