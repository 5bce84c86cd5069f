"""Read a folder as a fit would."""

import pandas as pd

from smr_client.cache.store import Cache
from smr_client.executors import LocalThreads
from smr_common.formula.values import Factor


def snapshot_of(folder):
    return Cache(folder / ".cache", 10**10, LocalThreads()).snapshot(folder)


def read(folder, *names):
    """Return the columns as a fit would get them: floats, or labels with None."""
    frames = []
    for piece in snapshot_of(folder).pieces(names):
        frames.append(
            pd.DataFrame(
                {
                    name: pd.Series([[*v.labels, None][code] for code in v.codes], dtype=object)
                    if isinstance(v, Factor)
                    else v.data
                    for name, v in piece.columns().items()
                }
            )
        )
    return pd.concat(frames, ignore_index=True)


def one_column(folder, values, settings="", separator=","):
    """Write `values` as the column v beside a plain one, and read it back."""
    quoted = [f'"{value}"' if separator in value else value for value in values]
    (folder / "t.csv").write_text(
        "".join(f"{n}{separator}{v}\n" for n, v in zip(["n", *range(len(values))], ["v", *quoted], strict=True))
    )
    if settings:
        (folder / "dataset.yaml").write_text(settings)
    return [None if pd.isna(value) else value for value in read(folder, "v").v]
