"""What the gate demands of a job with noise, and of any job at a site with a privacy budget."""

from smr_client.disclosure import budget
from smr_client.disclosure.admission import Permit
from smr_client.disclosure.noise import NoisyRelease
from smr_client.disclosure.policy import Policy
from smr_client.disclosure.releases import BalanceRelease, CatalogueRelease, ConsentRelease, Release
from smr_client.party import NotYetAdded
from smr_common.protocol.job import Task
from smr_common.protocol.messages import Planned
from smr_common.refusals import Code, Refusal
from smr_common.runtime.database import Database


def stage_of(permit: Permit) -> int:
    return permit.request.question.round if isinstance(permit.request.question, Planned) else 0


def may_tell_progress(policy: Policy, task: Task) -> bool:
    return not (policy.privacy_budget or task.privacy)


def vetted(state: Database, permit: Permit, release: Release | NotYetAdded) -> Release | NotYetAdded:
    """Return what may go on through the gate, or raise. A type that is not named here does not pass."""
    privacy, allowance = permit.signed.job.task.privacy, permit.policy.privacy_budget
    if not (privacy or allowance):
        return release
    if not privacy and allowance and type(release) is BalanceRelease:
        left = budget.balance(state, allowance)
        return BalanceRelease((left.epsilon, left.delta, left.spent, left.left))
    if not privacy:
        sound = type(release) is CatalogueRelease
    elif isinstance(release, NotYetAdded):
        sound = not release.addends  # The members may exchange keys, but learn no total.
    else:
        sound = all(
            type(each) is NoisyRelease
            and (each.privacy, each.stage, each.members) == (privacy, stage_of(permit), permit.members)
            for each in (release.rehearsed if type(release) is ConsentRelease else [release])
        )
    if not sound:
        raise Refusal(Code.INTERNAL_ERROR, detail="The job proposed a release without the noise of its schedule.")
    return release
