"""What a site tells of its budget."""

from smr_common.protocol.declarations import Array, Declared, Needs

BALANCE = Declared(
    "`budget`", Array("balance", (4,), "The budget's epsilon and delta, what is spent, and what is left", Needs.NOTHING)
)
