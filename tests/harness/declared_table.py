"""Write the manual's table of all declared arrays: python -m tests.harness.declared_table"""

import sys
from pathlib import Path

import smr_common.kinds.registry  # noqa: F401  # It imports the declarations of all but the models.
from smr_common.kinds.models import MODELS
from smr_common.protocol.declarations import Declared, FreeAxis, Needs

PAGE = Path(__file__).parents[2] / "docs/privacy.md"
_HEADER = "| When | Array | Shape | What it tells | Evidence |\n| --- | --- | --- | --- | --- |\n"


def table() -> str:
    for model in MODELS:
        model.forms()
    modules = (vars(module) for name, module in sorted(sys.modules.items()) if name.startswith("smr_common."))
    found = dict.fromkeys(value for names in modules for value in names.values() if isinstance(value, Declared))
    lines = []
    for declared in found:
        for place, array in enumerate(declared.arrays):
            shape = " by ".join(f"up to {n.most:,}" if isinstance(n, FreeAxis) else str(n) for n in array.axes)
            needs = ", ".join(str(need.name).lower() for need in Needs if need in array.needs)
            cells = (declared.when * (not place), f"`{array.name}`", shape or "1", array.meaning, needs or "none")
            lines.append(f"| {' | '.join(cells)} |\n")
    return _HEADER + "".join(lines)


def fresh_page() -> str:
    before, _, rest = PAGE.read_text().partition(_HEADER)
    return before + table() + "\n" + rest.partition("\n\n")[2]


if __name__ == "__main__":
    PAGE.write_text(fresh_page())
