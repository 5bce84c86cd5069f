"""Count as one the levels whose counts are withheld, so that a rare level does not hide a common one.

No site is asked for anything: the joined count is a group's values less all the counts that are told.
"""

from dataclasses import replace

from smr_server._kinds.describe.result import DescribedColumn, Group

_JOINED = "\0"  # No label has it.


def with_joined_levels(column: DescribedColumn) -> DescribedColumn:
    groups = column.all_groups
    levels = groups[0].levels or {}
    hidden = tuple(level for level in levels if any((group.levels or {})[level] is None for group in groups))
    if len(hidden) == len(levels) or any(group.rows is None or group.missing is None for group in groups):
        return column

    def joined(group: Group) -> Group:
        told = sum(count or 0 for level, count in (group.levels or {}).items() if level not in hidden)
        return replace(group, joined=(group.rows or 0) - (group.missing or 0) - told)

    if not joined(groups[0]).joined:
        return column
    overall = column.overall and joined(column.overall)
    return replace(column, joined=hidden, groups=tuple(map(joined, column.groups)), overall=overall)


def joined_share(column: DescribedColumn, group: Group) -> float | None:
    """Return the share of the weight that the other levels leave."""
    others = [share for level, share in (group.shares or {}).items() if level not in (column.joined or ())]
    return None if None in others else max(1 - sum(filter(None, others)), 0.0) if group.joined else 0.0


def as_compared(column: DescribedColumn) -> list[Group]:
    """Return the groups with one level in the place of those that are joined."""

    def compared(group: Group) -> Group:
        levels = {level: count for level, count in (group.levels or {}).items() if level not in (column.joined or ())}
        shares = group.shares and {level: group.shares[level] for level in levels} | {
            _JOINED: joined_share(column, group)
        }
        return replace(group, levels=levels | {_JOINED: group.joined}, shares=shares)

    return [*column.groups] if column.joined is None else [*map(compared, column.groups)]
