"""Everything that a site can propose to release, each with the evidence that the rules need. No I/O."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from smr_client.design.hashing import Hashes
from smr_client.design.sketches import Coverage
from smr_client.design.survey import Survey
from smr_client.disclosure.policy import Policy
from smr_client.evidence import Evidence
from smr_client.reducer import Vouched
from smr_client.rules import Rules
from smr_common.formula.columns import ColumnKind
from smr_common.limits import LIMITS
from smr_common.protocol.messages import Answer, Catalogue, Consent, Description, Summary, Sums, Totals
from smr_common.refusals import Code, Refusal

_NOBODY = np.zeros(0, dtype=np.uint64)


class Release(ABC):
    """A closed set: the gate knows each subclass by name, and lets no other out."""

    @abstractmethod
    def review(self, rules: Rules) -> None:
        """Raise `Refusal` unless this may leave."""

    @abstractmethod
    def body(self, policy: Policy, row_set: int) -> Answer:
        """`row_set` is the ledger's number for the rows covered."""

    @abstractmethod
    def summary(self) -> str:
        """Say for the audit log what leaves."""

    def covers(self) -> Coverage | None:
        """Return what the ledger must compare with earlier jobs, and remember."""
        return None

    def exposes(self) -> Hashes:
        """Return this site's people whom the job will leave alone, beyond those that the guard finds."""
        return _NOBODY

    @property
    def parts(self) -> Sequence["Release"]:
        return ()

    @property
    def is_part(self) -> bool:
        """Whether, in a pool, the body is this member's addend. If not, every member must have the same body."""
        return False


@dataclass(frozen=True)
class CatalogueRelease(Release):
    kinds: dict[str, ColumnKind]
    yes_no: frozenset[str] = frozenset()
    declared: Mapping[str, ColumnKind] = field(default_factory=dict)  # By dataset.yaml.

    def review(self, rules: Rules) -> None:
        """No row is behind it. The policy on columns is applied to the body."""

    def body(self, policy: Policy, row_set: int) -> Answer:
        names = policy.tellable(self.kinds)
        if len(names) > LIMITS.columns:
            raise Refusal(Code.TOO_MANY_COLUMNS, detail=f"{len(names):,} are permitted, of {LIMITS.columns:,} at most.")
        if policy.privacy_budget:  # One row can change the kind that a column is found to have.
            return Catalogue({name: self.declared.get(name, ColumnKind.UNDECLARED) for name in names})
        kinds = {name: self.kinds[name] for name in names}
        return Catalogue(kinds, tuple(name for name in kinds if name in self.yes_no))

    def summary(self) -> str:
        return "the permitted columns' names and kinds"


@dataclass(frozen=True)
class BalanceRelease(Release):
    figures: tuple[float, ...] = (0.0,) * 4  # The budget's epsilon and delta, what is spent, and what is left.

    def review(self, rules: Rules) -> None:
        """No row is behind it."""

    def body(self, policy: Policy, row_set: int) -> Answer:
        return Sums((np.array(self.figures),))

    def summary(self) -> str:
        return "what is left of the privacy budget"


@dataclass(frozen=True)
class SumsRelease(Release):
    content: Vouched | Sums  # The reducer's, with their loads. Only counts and rounded figures may come bare.
    evidence: Evidence
    what: str
    part: bool = False  # The sums are over this site's own rows, and the evidence is about its whole party's.
    coverage: Coverage | None = None

    @property
    def sums(self) -> Summary | Totals | Sums:
        return self.content.message if isinstance(self.content, Vouched) else self.content

    def review(self, rules: Rules) -> None:
        loads = self.content.loads if isinstance(self.content, Vouched) else ()
        rules.check(replace(self.evidence, loads=[*loads, *self.evidence.loads]))
        if not self.sums.is_finite():
            raise Refusal(Code.NOT_FINITE, detail="A sum overflowed. Rescale the columns.")
        if isinstance(self.sums, Summary):
            table = self.sums.representatives
            rules.check_blocks(self.evidence, table.x.shape[1])
            records = self.evidence.rows if self.evidence.records is None else self.evidence.records
            checked = np.array_equal(table.records_in_blocks(), records) and len(records) == len(self.evidence.rows)
            if not checked or table.records.min() < rules.min_block_rows:
                raise Refusal(Code.INTERNAL_ERROR, detail="The representatives are not those of the checked blocks.")

    def body(self, policy: Policy, row_set: int) -> Answer:
        return self.sums

    def summary(self) -> str:
        return self.what

    def covers(self) -> Coverage | None:
        return self.coverage

    @property
    def is_part(self) -> bool:
        return self.part


@dataclass(frozen=True)
class ConsentRelease(Release):
    """Says only that the job's first releases would pass. The ledger looks at them, and does not remember them."""

    rehearsed: Sequence[Release]

    def review(self, rules: Rules) -> None:
        for release in self.rehearsed:
            release.review(rules)

    def body(self, policy: Policy, row_set: int) -> Answer:
        return Consent()

    def summary(self) -> str:
        return "consent to take part"

    def covers(self) -> Coverage | None:
        return self.rehearsed[0].covers()

    def exposes(self) -> Hashes:
        return np.concatenate([_NOBODY, *(release.exposes() for release in self.rehearsed)])

    @property
    def parts(self) -> Sequence[Release]:
        return self.rehearsed


@dataclass(frozen=True)
class DescriptionRelease(Release):
    description: Description
    behind: Survey | Evidence  # A model's survey, or the counts of the labels that `describe` tells.
    coverage: Coverage
    lone: Hashes = field(default_factory=_NOBODY.copy)

    def exposes(self) -> Hashes:
        return self.lone

    def review(self, rules: Rules) -> None:
        if 0 < self.description.rows_filtered < rules.min_cell_rows:
            raise Refusal(Code.MIN_CELL_ROWS, detail="Too few rows fail the filter to be counted.")
        if isinstance(self.behind, Survey):
            rules.check_survey(self.behind)
        else:
            rules.check(self.behind)

    def body(self, policy: Policy, row_set: int) -> Answer:
        return replace(self.description, max_rounds=policy.max_rounds, row_set=row_set)

    def summary(self) -> str:
        scarce, gone = len(self.description.scarce_texts), self.description.rows_filtered
        texts = f", and that {scarce} text(s) of its conditions are scarce" if scarce else ""
        return f"kinds, levels and the count of {self.description.rows} rows{f' ({gone} filtered)' * bool(gone)}{texts}"

    def covers(self) -> Coverage | None:
        return self.coverage
