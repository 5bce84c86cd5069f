"""What the aggregator adds to any job: warnings of conditions that hardly select, and the meaning of some refusals."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import groupby

from smr_common.formula.labels import number_label
from smr_common.formula.sought_texts import Sought, sought_texts
from smr_common.formula.spelling import spell
from smr_common.kinds.survival.task import Survival
from smr_common.protocol.fit import Fit
from smr_common.protocol.job import Task
from smr_common.protocol.messages import Description
from smr_common.refusals import Code
from smr_server._results.warning_codes import Caution, WarningCode
from smr_server._rounds.dialogue import Refused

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
_OF_CURVES = (Code.TOO_FEW_EVENTS, Code.MIN_CELL_ROWS, Code.MIN_BLOCK_ROWS, Code.MIN_ROWS_PER_PARAMETER)
_COMPETING_ADVICE = (
    "If the event has several causes, write Surv(time, factor(cause)), with censoring as the first level."
)
_CAUSE_ADVICE = (
    "A rare cause may be at fault: in each group, a site or pool needs none or enough of each cause, and of censoring. "
    "Join rare causes or small groups, or let the sites form a pool."
)


@contextmanager
def group_advice(task: Task) -> Iterator[None]:
    """Say what a refusal that has to do with groups or clusters means. A site sends only a code and a name."""
    try:
        yield
    except Refused as error:
        if isinstance(task, Survival) and task.cause and error.code in _OF_CURVES:
            raise error.followed_by(_CAUSE_ADVICE) from None
        if isinstance(task, Survival) and task.groups and error.code in _OF_CURVES:
            raise error.followed_by(_curve_advice(task)) from None
        if isinstance(task, Survival) and not task.cause and error.code in (Code.EVENT_CODES, Code.WRONG_KIND):
            raise error.followed_by(_COMPETING_ADVICE) from None
        if not isinstance(task, Fit):
            raise
        grouping = next(iter(task.formula.groups), task.cluster)
        advice = (_OF_GROUPS if task.formula.groups else _OF_CLUSTERS).get(error.code)
        if not (grouping and advice and spell(grouping) in error.columns):
            raise
        raise error.followed_by(f"Where `{spell(grouping)}` is named, {advice}") from None


def _curve_advice(task: Survival) -> str:
    """No site says which group is small, or even that one is."""
    names = " and ".join(f"`{spell(group)}`" for group in task.groups)
    return (
        f"A small group of {names} may be the cause: each curve needs enough events, and enough censored rows, at "
        "every site or pool that has it. Join small groups, leave them out with --where, or ask for one curve with "
        "`~ 1`. `describe` of the event, with --by, shows the groups' sizes."
    )


def condition_warnings(task: Task, descriptions: Mapping[str, Description]) -> Iterator[Caution]:
    """Warn of a condition on a text that some party hardly has, since it is then true or false for all of its rows."""
    sought = sought_texts(task.expressions())
    if task.privacy:
        if texts := dict.fromkeys(
            f"{_spelt(each)} in `{each.column}`" for each in sought if isinstance(each.value, str)
        ):
            yield WarningCode.SCARCE_TEXT.saying(
                f"With noise, no site says whether any row has {', '.join(texts)}. `describe` shows the spelling."
            )
        return
    for _, group in groupby(enumerate(sought), lambda entry: entry[1].condition):
        listed = dict(group)
        # Of a list, a party may well lack some entries.
        lacking = [name for name, told in descriptions.items() if listed.keys() <= set(told.scarce_texts)]
        nowhere = [at for at in listed if all(at in told.scarce_texts for told in descriptions.values())]
        if lacking or (nowhere and descriptions):
            places, where = (list(listed), f"At {', '.join(lacking)}") if lacking else (nowhere, "At every site")
            values = " or ".join(_spelt(listed[at]) for at in places[:10])
            yield WarningCode.SCARCE_TEXT.saying(
                f"{where}, no row or hardly any has {values} in `{listed[places[0]].column}`, which a condition looks "
                "for. `describe` shows how each level is spelt."
            )


def _spelt(sought: Sought) -> str:
    return repr(sought.value) if isinstance(sought.value, str) else number_label(sought.value)
