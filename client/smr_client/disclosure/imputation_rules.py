"""The rules on imputing. No I/O. Counts are of people.

Two jobs with other draws differ in just the imputed rows, and a donor's value is in every row that takes it.
"""

from smr_client.rules import Rules
from smr_common.refusals import Code, Refusal


def nearest_donors(rules: Rules) -> int:
    return max(5, rules.min_cell_rows)


def check_donors(rules: Rules, column: str, with_value: float, is_party: bool) -> None:
    """A site imputes from its own rows, so a pool's member needs some of its own too."""
    least = max(nearest_donors(rules), rules.min_block_rows * is_party)
    if with_value < least:
        raise Refusal(Code.TOO_FEW_VALUES, column, f"{with_value:.0f} have a value, of {least} needed.")


def may_draw(rules: Rules, without_value: float) -> bool:
    """If not, those few get a value that is the same in every set and every job."""
    return without_value >= rules.min_cell_rows


def may_tell_variation(rules: Rules, with_draws: float) -> bool:
    return with_draws >= rules.min_block_rows
