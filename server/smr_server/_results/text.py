"""A result for people to read."""

from collections.abc import Mapping
from typing import Any

from smr_common.formula.columns import column_key
from smr_common.runtime.display import printable, table

Document = Mapping[str, Any]


def number(value: float | None, digits: int = 5) -> str:
    if value is None:
        return "NA"
    return f"{value:,.1f}" if 10 ** (digits - 1) <= abs(value) < 1e12 else f"{value:#.{digits}g}".rstrip(".")


def p_value(value: float | None) -> str:
    return "NA" if value is None else "<2e-16" if value < 2e-16 else f"{value:.3g}"


def coefficient_rows(result: Document) -> list[list[str]]:
    """Return the header, then one row a coefficient."""
    test, tail = result["distribution"], 50 * (1 - result["level"])
    ends = [f"{tail:g}%", f"{100 - tail:g}%"]
    rows = [["Term", "Estimate", "Std. error", f"{test} value", f"Pr(>|{test}|)", *ends]]
    if result["ratio"]:
        rows[0] += [result["ratio"].capitalize(), *ends]
    for row in result["coefficients"]:
        cells = [row["term"], number(row["estimate"]), number(row["std_error"]), number(row["statistic"], 4)]
        cells += [p_value(row["p_value"]), number(row["conf_low"], 4), number(row["conf_high"], 4)]
        rows.append(cells + [number(row[name], 4) for name in ("ratio", "ratio_low", "ratio_high") if name in row])
    return rows


def wald_rows(result: Document) -> list[list[str]]:
    tests = [[t["term"], str(t["df"]), number(t["statistic"], 4), p_value(t["p_value"])] for t in result["wald_tests"]]
    return [["Wald test", "Df", "Chi-squared", "p"], *tests] if tests else []


def model_lines(result: Document) -> list[str]:
    lines = [f"Family: {result['family']}, link: {result['link']}, method: {result['method']}"]
    lines += [f"{name.capitalize()}: {result[name]}" for name in ("theta", "weights", "where") if result[name]]
    if result["response_levels"]:
        lines.append("The event is {1!r}, against {0!r}.".format(*result["response_levels"]))
    if result["robust"]:
        lines.append(f"Standard errors are robust ({result['robust']}).")
    return lines + ["Estimates and standard errors are approximate."] * result["approximate"]


def statistic_lines(result: Document) -> list[str]:
    state = "converged in" if result["converged"] else "stopped after"
    return [
        f"Null deviance: {number(result['null_deviance'], 6)} on {result['df_null']:,} degrees of freedom",
        f"Residual deviance: {number(result['deviance'], 6)} on {result['df_residual']:,} degrees of freedom",
        f"Dispersion: {number(result['dispersion'])}, AIC: {number(result['aic'], 6)}",
        f"{result['rows']:,} rows at {len(result['sites'])} site(s); {state} {result['rounds']} round(s)."
        f" Job {result['job']}.",
    ]


def summary(result: Document) -> str:
    sites = [["Site", "Rows", "Dropped", "Representatives", "Bytes sent"]]
    sites += [
        [s["name"], *(f"{s[n]:,}" for n in ("rows", "rows_dropped", "representatives", "bytes_sent"))]
        for s in result["sites"]
    ]
    tables = [
        table(rows, "<" + ">" * 10) if rows else "" for rows in (coefficient_rows(result), wald_rows(result), sites)
    ]
    head, foot = (
        "\n".join(map(printable, lines))
        for lines in ([result["formula"], *model_lines(result)], statistic_lines(result))
    )
    return "\n\n".join(filter(None, [head, tables[0], tables[1], foot, tables[2]]))


def column_overview(result: Document) -> list[dict[str, Any]]:
    """Return each column with its kind at each site, or None where the site lacks it or does not permit it."""
    by_site: dict[str, dict[str, str]] = result["columns"]
    twins = {column_key(a) for kinds in by_site.values() for a in _with_twins(kinds)}
    columns: dict[str, dict[str, Any]] = {}
    for site, kinds in by_site.items():
        for name, kind in kinds.items():
            key = name if column_key(name) in twins else column_key(name)
            columns.setdefault(key, {"name": name, "kinds": dict.fromkeys(by_site)})["kinds"][site] = kind
    for column in columns.values():
        column["disagree"] = len(set(column["kinds"].values()) - {None, "empty"}) > 1
    return list(columns.values())


def _with_twins(names: Mapping[str, str]) -> list[str]:
    """Return names that only case or spacing tells from an earlier one."""
    first: dict[str, str] = {}
    return [name for name in names if first.setdefault(column_key(name), name) != name]


def column_table(result: Document) -> str:
    rows = [["Column", *result["columns"], ""]]
    for column in column_overview(result):
        kinds = list(column["kinds"].values())
        note = "kinds disagree" if column["disagree"] else "not at every site" if None in kinds else ""
        rows.append([column["name"], *(kind or "-" for kind in kinds), note])
    return table(rows)
