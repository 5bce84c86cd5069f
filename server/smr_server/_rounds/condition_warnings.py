"""Warn of a condition on a text that some party hardly has, since it is then true or false for all of its rows."""

from collections.abc import Iterator, Mapping
from itertools import groupby

from smr_common.formula.labels import number_label
from smr_common.formula.sought_texts import Sought, sought_texts
from smr_common.protocol.job import Task
from smr_common.protocol.messages import Description
from smr_server._results.warning_codes import Caution, WarningCode


def condition_warnings(task: Task, descriptions: Mapping[str, Description]) -> Iterator[Caution]:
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
            yield (
                WarningCode.SCARCE_TEXT.saying(
                    f"{where}, no row or hardly any has {values} in `{listed[places[0]].column}`, which a condition "
                    "looks "
                    "for. `describe` shows how each level is spelt."
                )
            )


def _spelt(sought: Sought) -> str:
    return repr(sought.value) if isinstance(sought.value, str) else number_label(sought.value)
