"""Step 0 of any model: hear the parties' descriptions, and settle the design."""

from dataclasses import dataclass

from smr_common.errors import SmrError
from smr_common.formula.layout import Layout, lay_out
from smr_common.limits import LIMITS
from smr_common.protocol.agreement import agree, event_warnings, order_warnings
from smr_common.protocol.fit import Fit
from smr_common.protocol.messages import Describe, Description, Plan
from smr_common.refusals import Code
from smr_server._results.warning_codes import Caution, WarningCode
from smr_server._rounds.dialogue import Dialogue, Parties


@dataclass(frozen=True)
class AgreedModel:
    fit: Fit
    plan: Plan
    layout: Layout
    descriptions: dict[str, Description]
    most_rounds: int  # What the strictest party allows.

    @property
    def rows(self) -> int:
        return sum(description.rows for description in self.descriptions.values())

    @property
    def warnings(self) -> list[Caution]:
        orders = WarningCode.LEVEL_ORDER.each(order_warnings(self.fit, self.descriptions))
        return orders + WarningCode.EVENT_LEVEL.each(event_warnings(self.fit, self.plan))


def agree_on_model(fit: Fit, parties: Parties) -> Dialogue[AgreedModel]:
    descriptions = yield from parties.require(Describe(), Description)
    plan = agree(fit, descriptions, parties.min_block_rows)
    layout = lay_out(fit.formula, plan.variables)
    most, strictest = min((description.max_rounds, site) for site, description in descriptions.items())
    most = min(most, LIMITS.rounds)
    if fit.planned_rounds > most:
        raise SmrError(
            Code.MAX_ROUNDS, f"Site {strictest} allows {most} rounds a job, not {fit.planned_rounds}. Ask for fewer."
        )
    return AgreedModel(fit, plan, layout, descriptions, most)
