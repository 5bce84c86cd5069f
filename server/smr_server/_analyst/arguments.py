"""What Python users naturally pass, in the terms of the command line."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from smr_common.errors import SmrError
from smr_common.option_fields import described
from smr_common.protocol.job import check_member_name
from smr_common.runtime.files import make_private_folder

_FAMILIES = {"InverseGaussian": "inverse-gaussian", "NegativeBinomial": "negative-binomial"}
_LINKS = {"inversepower": "inverse", "inversesquared": "inverse-squared"}


def as_text(given: object, name: str) -> str:
    if not isinstance(given, str):
        raise SmrError("options", f"`{name}` must be text, not {described(given)}.")
    return given


def as_path(given: object, name: str) -> Path:
    if not isinstance(given, str | os.PathLike) or "\0" in os.fsdecode(given):
        raise SmrError("options", f"`{name}` must be a path, not {described(given)}.")
    return Path(os.fsdecode(given)).expanduser()


def with_named_family(options: dict[str, object]) -> dict[str, object]:
    """Put names in place of a statsmodels family, or of its class. It brings its link and its shape."""
    family: Any = options.get("family")
    if not getattr(family, "__module__", "").startswith("statsmodels.genmod.families.family"):
        return options
    family = family() if isinstance(family, type) else family
    name, link = type(family).__name__, type(family.link).__name__.lower().replace("_", "")
    implied: dict[str, object] = {"family": _FAMILIES.get(name, name), "link": _LINKS.get(link, link)}
    if name == "NegativeBinomial":
        implied["theta"] = 1 / family.alpha if family.alpha else float("inf")
    if twice := [key for key in ("link", "theta") if key in implied and options.get(key) is not None]:
        raise SmrError("options", f"The statsmodels family sets `{twice[0]}` already. Give the family by its name.")
    return options | implied


def site_folders(data: Any, scratch: Path) -> list[Path]:
    """Return a folder for each site, named for it. Data frames are saved in `scratch`."""
    if isinstance(data, str | os.PathLike) or _is_frame(data):
        data = [data]
    if not isinstance(data, Iterable):
        raise SmrError("options", f"`data` must list folders or data frames, not {described(data)}.")
    folders = []
    for number, item in enumerate(data.items() if isinstance(data, Mapping) else data, 1):
        name, source = item if isinstance(item, tuple) and len(item) == 2 else (None, item)  # As groupby() gives.
        folder = scratch / str(number) / check_member_name(f"site{number}" if name is None else str(name))
        if _is_frame(source):
            _save(source, make_private_folder(folder))
        elif name is None or not as_path(source, "data").is_dir():
            folder = as_path(source, "data")
        else:
            make_private_folder(folder.parent)
            folder.symlink_to(as_path(source, "data").resolve())
        folders.append(folder)
    return folders


def _is_frame(given: object) -> bool:
    return hasattr(given, "columns") and hasattr(given, "shape")


def _save(frame: Any, folder: Path) -> None:
    import pandas as pd
    import pyarrow as pa
    from pyarrow import parquet

    try:
        table = (
            pa.Table.from_pandas(frame, preserve_index=False) if isinstance(frame, pd.DataFrame) else pa.table(frame)
        )
        parquet.write_table(table, folder / "data.parquet")
    except (pa.ArrowException, ValueError, TypeError, OSError) as error:
        raise SmrError(
            "options", f"The frame of {folder.name} cannot be saved: {error}. Give each column one name and one kind."
        ) from None
