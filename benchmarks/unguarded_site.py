"""A site without its guard, to measure what the guard costs. It is for generated data only."""

from unittest.mock import patch

import numpy as np

from smr_client.cli import main
from smr_client.design.sketches import sketch_of

if __name__ == "__main__":
    nothing = sketch_of(np.zeros(0, dtype=np.uint64))
    for target, stand_in in {
        "cache.arrow_files.CachedPiece.sketches": lambda *_: (nothing, nothing),
        "disclosure.ledger.enter": lambda *_: 0,
        "disclosure.audit.record": lambda *_: 0,
        "disclosure.ledger.holds_for": lambda *_: (),
        "rules.Rules.check": lambda *_: None,
        "representatives.reduction.largest_leverage": lambda *_: (0.0, ""),
        "design.design_info.DesignInfo._cell_sets": lambda *_: (),
        "blocks.blocking.Blocks.merge_once": lambda *_: None,
    }.items():
        patch(f"smr_client.{target}", stand_in).start()
    main()
