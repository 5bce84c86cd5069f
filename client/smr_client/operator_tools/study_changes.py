"""What differs between a study and the one that the operator last approved under its name."""

from collections.abc import Iterator

from smr_client.disclosure.study_decisions import Shown
from smr_common.study.proposal import Study


def changes_since(before: Study, approved: Shown, study: Study, shown: Shown) -> Iterator[str]:
    yield from ()
