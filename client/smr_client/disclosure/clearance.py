"""Whether a release may leave: a pure function of the release, the policy and a snapshot of the ledgers. No I/O.

The gate and `preview` both call `clear`, so they give the same verdict. A refusal is final. A hold is a reason to wait
for the operator, and all of them are found at once, so that the operator decides once.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from smr_client.disclosure import ledger, probing, subtraction
from smr_client.disclosure.holds import Held
from smr_client.disclosure.ledger import LedgerEntry
from smr_client.disclosure.noise import NoisyRelease
from smr_client.disclosure.policy import Policy
from smr_client.disclosure.releases import (
    BalanceRelease,
    CatalogueRelease,
    ConsentRelease,
    DescriptionRelease,
    Release,
    SumsRelease,
)
from smr_client.guard.review import Findings
from smr_client.party import Party
from smr_client.reducer import Vouched
from smr_client.rules import Rules
from smr_common.errors import SmrError
from smr_common.kinds.registry import form_of
from smr_common.protocol.declarations import Form, FreeAxis, Needs
from smr_common.protocol.job import Task
from smr_common.protocol.messages import Planned, Question, Sums
from smr_common.refusals import Code, Refusal


@dataclass(frozen=True)
class Ledgers:
    """What the site has released before."""

    row_sets: Sequence[LedgerEntry] = ()
    pools: Mapping[str, Sequence[str]] = field(default_factory=dict)  # The members of each that it has answered in.
    accepted: Collection[str] = ()  # The changes of pool that the operator has approved.


@dataclass(frozen=True)
class Proposal:
    task: Task
    question: Question
    party: Party
    release: Release
    findings: Findings | None = None  # The guard's, for a proposal or the first step.


@dataclass(frozen=True)
class Clearance:
    refusal: Refusal | None = None
    holds: Sequence[Held] = ()


def clear(proposal: Proposal, policy: Policy, ledgers: Ledgers) -> Clearance:
    rules = policy.rules_for(proposal.task, proposal.question)
    try:
        check_release(proposal, policy)
        return Clearance(holds=list(_holds(proposal, policy, rules, ledgers)))
    except Refusal as refusal:
        return Clearance(refusal)


def check_release(proposal: Proposal, policy: Policy) -> None:
    """Raise `Refusal` unless the release is of a known type and a declared form, and obeys the rules."""
    task, question, release = proposal.task, proposal.question, proposal.release
    rules, own_part = policy.rules_for(task, question), release.is_part and proposal.party.pooled
    if any(type(each) not in _RELEASES for each in (release, *release.parts)):
        raise _faulty("It is of no known type.")
    release.review(rules)
    try:
        form = form_of(task, question)
        if isinstance(release, NoisyRelease):  # Its noise is drawn once, by the gate.
            form.check(Sums(release.zeros()))
        elif Needs.NOISE in form.needs:
            raise _faulty("It lacks its noise.")
        elif own_part:
            assert isinstance(release, SumsRelease) and isinstance(release.sums, Sums)  # Nothing else adds up.
            form.check_sums(release.sums)
        else:
            form.check(release.body(policy, 0))
    except Refusal:
        raise
    except SmrError as error:
        raise _faulty(f"It is not as declared: {error}.") from None
    if isinstance(release, SumsRelease):
        _check_evidence(release, form, rules, own_part)
    elif form.needs not in (Needs.NOTHING, Needs.NOISE):
        raise _faulty("It comes without evidence.")


_RELEASES = (BalanceRelease, CatalogueRelease, ConsentRelease, DescriptionRelease, NoisyRelease, SumsRelease)


def _faulty(why: str) -> Refusal:
    return Refusal(Code.INTERNAL_ERROR, detail=f"The job proposed a release that cannot leave. {why}")


def _check_evidence(release: SumsRelease, form: Form, rules: Rules, own_part: bool) -> None:
    """The rules have passed the evidence that is there. This finds any that is missing, or that the sums belie."""
    evidence, sums = release.evidence, release.sums
    if isinstance(sums, Sums) and not any(map(np.any, sums.arrays)):
        return  # Zeros tell nothing.
    vouched = type(release.content) is Vouched
    given = {Needs.CELLS: evidence.cells, Needs.SHARES: vouched, Needs.LEVERAGE: evidence.leverage}
    if lacking := [str(need.name).lower() for need, there in given.items() if need in form.needs and not there]:
        raise _faulty(f"Its evidence lacks the {' and the '.join(lacking)}.")
    counted = len(evidence.rows) + sum(np.count_nonzero(cells.counts) for cells in evidence.cells)
    for slot, array in zip(form.slots, sums.arrays if isinstance(sums, Sums) else (), strict=False):
        if any(isinstance(axis, FreeAxis) and n > counted for axis, n in zip(slot.shape, array.shape, strict=True)):
            raise _faulty(f"`{slot.array.name}` has more bins than the evidence has counts.")
        if slot.array.counts and not own_part and rules.small_cells(slot.array.counts(array)).any():
            raise Refusal(Code.MIN_CELL_ROWS, detail=f"`{slot.array.name}` has a count that is too small.")


def _holds(proposal: Proposal, policy: Policy, rules: Rules, ledgers: Ledgers) -> Iterator[Held]:
    task, opening = proposal.task, not isinstance(proposal.question, Planned)
    if opening and task.reads_rows and not task.privacy:
        yield from subtraction.holds_for(proposal.party, ledgers.pools, ledgers.accepted, rules)
    if coverage := proposal.release.covers():
        if coverage.pool != proposal.party.pool:
            raise _faulty("The rows shown to the ledger are not the party's.")
        yield from ledger.holds_for(coverage, ledgers.row_sets, rules.min_cell_rows)
    if opening and task.is_guarded:
        if proposal.findings is None:
            raise _faulty("The job's expressions were not reviewed.")
        yield from probing.holds_for(proposal.findings, policy, proposal.party.pooled)
