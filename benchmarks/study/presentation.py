"""The study's tables and plots."""

import re
import shutil
from collections import defaultdict
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.study.published import TABLES, Table
from benchmarks.study.trials import Record

TOLERANCE = 1e-3
_SIGMAS = 3
_PLOT = "accuracy.png"
_PANELS = {
    "N": "Rows, N",
    "K": "k-means blocks, K",
    "m": "Equal-depth splits, m",
    "d": "Covariates, d",
    "iterations": "Rounds (round 1 of smr is mr)",
    "homogeneity": "Covariates that the partition follows",
}
Cells = dict[str, dict[str | int, list[float]]]  # By method and setting: one error for each replicate.


def _cells(records: list[Record], source: str, measure: str) -> Cells:
    cells: Cells = defaultdict(lambda: defaultdict(list))
    for record in records:
        if record["table"] == source:
            cells[record["method"]][record["setting"]].append(1e3 * record[measure])
    return cells


def _cell(table: Table, setting: str | int, method: str, errors: list[float]) -> str:
    if not errors:
        return ""
    mean, deviation = float(np.mean(errors)), float(np.std(errors, ddof=len(errors) > 1))
    ours = f"{mean:.0e}" if mean < 0.05 else f"{mean:.1f}"
    if (published := table.figure(setting, method)) is None:
        return ours
    noise = np.sqrt(published[1] ** 2 / table.replicates + max(deviation, published[1]) ** 2 / len(errors))
    differs = abs(mean - published[0]) > _SIGMAS * noise + 0.05  # The paper rounds to a tenth.
    return f"{published[0]:.1f} / " + (f"**{ours}**" if differs else ours)


def _markdown(table: Table, records: list[Record]) -> str:
    cells = _cells(records, table.source, table.measure)
    settings = list(cells[table.methods[0]])
    settings = sorted(settings) if all(isinstance(setting, int) for setting in settings) else settings
    rows = [["", *table.methods], ["---"] * (len(table.methods) + 1)]
    rows += [[str(s), *(_cell(table, s, method, cells[method][s]) for method in table.methods)] for s in settings]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def _plot(records: list[Record], path: Path) -> None:
    figure = Figure(figsize=(12, 7), layout="constrained")
    for axes, (source, label) in zip(figure.subplots(2, 3).flat, _PANELS.items(), strict=True):
        table = next((table for table in TABLES if table.name == source), None)
        for method, errors in _cells(records, source, "full").items():
            if method == "full":
                continue
            settings = sorted(errors)
            means = [max(float(np.mean(errors[setting])), 1e-3) for setting in settings]
            name = method.removeprefix("k-means ").removeprefix("equal-depth ").removesuffix(" by round")
            (line,) = axes.plot(settings, means, marker=".", label=name)
            published = {s: found[0] for s in settings if table and (found := table.figure(s, method))}
            axes.plot(list(published), list(published.values()), "o", mfc="none", ms=9, color=line.get_color())
        axes.set(xlabel=label, ylabel="RMSE from the full fit, thousandths", yscale="log", ylim=(5e-4, 5e2))
        axes.set_xscale("log" if source == "N" else "linear")
        if axes.lines:
            axes.legend(fontsize=8, loc="center right", bbox_to_anchor=(1, 0.3))
    figure.suptitle("Lines are ours, rings are the paper's. Errors under 0.001 are drawn at 0.001.")
    figure.savefig(path, dpi=90)


def present(records: list[Record], out: Path, docs: Path | None) -> int:
    """Write the tables and the plot. Return 1 if smr-exact missed the pooled fit anywhere."""
    exact = [record for record in records if record["method"].endswith("smr-exact")]
    worst = max((record["gap"] for record in exact), default=0.0)
    rounds = [record["rounds"] for record in exact] or [0]
    sections = {table.name: _markdown(table, records) for table in TABLES}
    sections["exact"] = (
        f"Over {len(exact):,} fits, the largest gap between `smr-exact` and the pooled fit was {worst:.1e} standard "
        f"errors. They took {min(rounds)} to {max(rounds)} rounds, with a median of {np.median(rounds):.0f}."
    )
    text = "\n\n".join(f"## {name}\n\n{section}" for name, section in sections.items())
    print(text)
    (out / "tables.md").write_text(text + "\n")
    _plot(records, out / _PLOT)
    if docs:
        page = (docs / "accuracy.md").read_text()
        for name, section in sections.items():
            page = re.sub(rf"(<!-- {name} -->\n).*?(<!-- end -->)", rf"\g<1>{section}\n\2", page, flags=re.DOTALL)
        (docs / "accuracy.md").write_text(page)
        shutil.copy(out / _PLOT, docs / "images" / _PLOT)
    return int(worst > TOLERANCE)
