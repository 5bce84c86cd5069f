"""Check a plan's file, and list all its mistakes at once. A part that only rests on a faulty one is passed over."""

import hashlib
import json
import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import Any

from smr_common.errors import SmrError
from smr_common.formula.columns import ColumnKind, column_key
from smr_common.formula.conventions import unusual_part
from smr_common.formula.naming import without_names
from smr_common.formula.signatures import columns_of
from smr_common.formula.spelling import spell
from smr_common.formula.tree import Expr
from smr_common.kinds.margins.task import no_factor, place_of_factor
from smr_common.kinds.models import model_of
from smr_common.protocol.applied_model import has_one_score
from smr_common.protocol.conventions import unusual_parts
from smr_common.protocol.fit import Fit
from smr_common.protocol.job import check_member_name
from smr_common.runtime.display import printable, printable_lines
from smr_common.study.analyses import read_analysis, with_subgroups
from smr_common.study.dictionary import check_name, read_date, read_dictionary
from smr_common.study.document import Finding, Mistakes, Node, Unreadable, mistake, nearest, read_document
from smr_common.study.names import Names
from smr_common.study.plan import PLAN_LIMITS, Evaluation, PlanAnalysis, PlannedMargins, StudyPlan

SECTIONS = ("variables", "derived", "subgroups", "analyses")
PLAN_KEYS = ("version", "name", "title", "purpose", "analysts", "expires", "pool", "unit", *SECTIONS)
ANALYSIS_NAME = re.compile(r"\w[\w.-]{0,63}")


@dataclass(frozen=True)
class CheckedPlan:
    plan: StudyPlan | None  # None if it has a mistake.
    mistakes: tuple[Finding, ...]
    notes: tuple[Finding, ...]


def check_plan(content: bytes) -> CheckedPlan:
    mistakes, plan = Mistakes(), None
    notes: list[Finding] = []
    with suppress(Unreadable):
        plan = _read(content, mistakes, notes)
    return CheckedPlan(None if mistakes.found else plan, tuple(sorted(mistakes.found)), tuple(sorted(set(notes))))


def check_plan_file(path: Path) -> CheckedPlan:
    try:
        with path.open("rb") as file:
            return check_plan(file.read(PLAN_LIMITS.file_bytes + 1))
    except OSError as error:
        raise SmrError("file", f"Cannot read {path}: {error.strerror}. Give the plan's YAML file.") from None


def load_plan(path: Path) -> StudyPlan:
    checked = check_plan_file(path)
    if checked.plan is None:
        count = f"{path} has {len(checked.mistakes)} mistake(s). Correct them and try again."
        raise mistake("\n".join([count, *(finding_text(path, each) for each in checked.mistakes)]))
    return checked.plan


def finding_text(path: Path, finding: Finding) -> str:
    """Later lines are indented, so that none passes for a finding of its own."""
    return f"{printable(str(path))}:{finding.line}: " + printable_lines(finding.message).replace("\n", "\n  ")


def _read(content: bytes, mistakes: Mistakes, notes: list[Finding]) -> StudyPlan:
    root = read_document(content, mistakes)
    keys = root.value if isinstance(root.value, dict) else {}
    if (version := keys.get("version")) and (version.number or 0) > 1:
        raise mistakes.fatal(version.line, "This release reads plans of version 1. Upgrade it to read this one.")
    if "formula" in keys and "analyses" not in keys:
        raise mistakes.fatal(1, "This is a spec file of one fit, not a plan. Give it to `smr-server fit --spec`.")
    keys = mistakes.mapping(root, "The plan", PLAN_KEYS)
    sections = {name: mistakes.mapping(keys.get(name), f"`{name}`") for name in SECTIONS}
    for name, entries in sections.items():
        if len(entries) > (most := getattr(PLAN_LIMITS, name)):
            raise mistakes.fatal(keys[name].key_line, f"`{name}` may have at most {most:,} entries. Split the study.")
    heading = _heading(keys, sections["variables"], mistakes)
    declared = dict.fromkeys(name for section in SECTIONS[:-1] for name in sections[section])
    names = Names(read_dictionary(sections["variables"], mistakes), declared, mistakes)
    _define(sections, names)
    analyses: dict[str, PlanAnalysis] = {}
    spellings: dict[str, str] = {}
    nodes, taken = dict(sections["analyses"]), {name.casefold() for name in sections["analyses"]}
    for name, node in sections["analyses"].items():
        if (other := spellings.setdefault(name.casefold(), name)) != name:  # Each gets a file of its name.
            mistakes.add(node.key_line, f"Analysis `{name}` differs from `{other}` only in case. Rename one.")
        if not ANALYSIS_NAME.fullmatch(name):
            mistakes.add(node.key_line, f"Analysis `{name}`: name it with up to 64 letters, digits, `_`, `.` and `-`.")
        with mistakes.at(Node(node.key_line, name), f"Analysis `{name}`"):
            analysis, *further = with_subgroups(read_analysis(name, node, names))
            for each in further:
                if each.name.casefold() in taken:
                    raise mistake(f"its subgroups need the name `{each.name}`, which is taken. Rename one.")
                taken.add(each.name.casefold())
            for each in (analysis, *further):
                analyses[each.name], nodes[each.name] = each, node
                notes += (Finding(node.key_line, note) for note in _unusual(each))
    if len(analyses) > (most := PLAN_LIMITS.analyses):
        raise mistakes.fatal(keys["analyses"].key_line, f"With its subgroups it has over {most} analyses. Split it.")
    _check_together(analyses, nodes, heading["pool"], names)
    digest = hashlib.sha256(json.dumps(root.content()).encode()).hexdigest()
    return StudyPlan(**heading, variables=names.variables, analyses=analyses, digest=digest, content=content)


def _heading(keys: dict[str, Node], variables: Collection[str], mistakes: Mistakes) -> dict[str, Any]:
    found: dict[str, Any] = {"name": "", "title": "", "purpose": "", "analysts": ()}
    found |= {"expires": None, "pool": False, "unit": None}
    for key, example in (("version", "1"), ("name", "my-study")):
        if key not in keys:
            mistakes.add(1, f"The plan has no `{key}`. Add a line such as `{key}: {example}`.")
    for key, node in keys.items():
        with mistakes.at(node):
            match key:
                case "version" if node.number != 1:
                    raise mistake("`version` must be 1.")
                case "name":
                    found[key] = check_member_name(node.text("`name`"))
                case "title" | "purpose":
                    found[key] = node.text(f"`{key}`")
                case "analysts":
                    found[key] = tuple(check_member_name(each.text("An analyst")) for each in node.items())
                case "expires":
                    found[key] = read_date(node, "`expires`")
                case "pool":
                    if node.truth is None:
                        raise mistake("`pool` must be true or false.")
                    found[key] = node.truth
                case "unit":
                    found[key] = unit = node.text("`unit`")
                    if unit not in variables:
                        raise mistake(f"`unit`: unknown variable `{unit}`. {nearest(unit, variables)}")
    return found


def _define(sections: Mapping[str, dict[str, Node]], names: Names) -> None:
    mistakes, taken = names.mistakes, {column_key(name): ("variables", name) for name in sections["variables"]}
    entries: dict[str, tuple[Expr, Node, str]] = {}
    for section, title in (("derived", "Derived variable"), ("subgroups", "Subgroup")):
        for name, node in sections[section].items():
            with mistakes.at(node, place := f"{title} `{name}`"):
                check_name(name)
                if (first := taken.setdefault(column_key(name), (section, name))) != (section, name):
                    raise mistake(f"`{first[0]}` has `{first[1]}` already. Choose another name.")
                entries[name] = names.parsed(node, "its expression"), node, place
    uses = {name: [each for each in columns_of(expr) if each in entries] for name, (expr, _, _) in entries.items()}
    for name in _in_order(uses, {name: node for name, (_, node, _) in entries.items()}, mistakes):
        expr, node, place = entries[name]
        with mistakes.at(node, place):
            names.define(name, expr, node, place, is_subgroup=name not in sections["derived"])


def _in_order(uses: Mapping[str, Collection[str]], nodes: Mapping[str, Node], mistakes: Mistakes) -> list[str]:
    """Return each name after those that it uses. Each circle is a mistake, and its names are left out."""
    while True:
        try:
            return [name for name in TopologicalSorter(uses).static_order() if name in uses]
        except CycleError as error:
            circle = error.args[1][::-1]
            path = ", which uses ".join(f"`{name}`" for name in circle[1:])
            mistakes.add(nodes[circle[0]].key_line, f"`{circle[0]}` uses {path}. Break the circle.")
            uses = {name: own for name, own in uses.items() if name not in circle}


def _check_together(analyses: dict[str, PlanAnalysis], nodes: dict[str, Node], pool: bool, names: Names) -> None:
    mistakes = names.mistakes
    _in_order({name: analysis.needs for name, analysis in analyses.items()}, nodes, mistakes)
    for name, analysis in analyses.items():
        node, place, task = Node(nodes[name].key_line, name), f"Analysis `{name}`", analysis.task
        if pool and not isinstance(task, Evaluation):
            with mistakes.at(node, place):
                task.check_pooled()
        for need in analysis.needs:
            with mistakes.at(node, place):
                if need not in nodes:
                    raise mistake(f"unknown analysis `{need}`. {nearest(need, [n for n in nodes if n != name])}")
                if (
                    isinstance(task, PlannedMargins)
                    and need in analyses
                    and isinstance(fit := analyses[need].task, Fit)
                ):
                    factor = fit.formula.variables[place_of_factor(fit, task.factor)]
                    if names.kind(factor) is ColumnKind.NUMBER:
                        raise no_factor(factor)
                if need in analyses and not _can_be_used(analyses[need], isinstance(task, Evaluation)):
                    raise mistake(f"`{need}` gives no mean for each row. Name the fit of a GLM.")


def _can_be_used(analysis: PlanAnalysis, is_applied: bool) -> bool:
    """Whether `evaluate` or `margins` can apply it, or else whether fitted() can name it."""
    if not isinstance(fit := analysis.task, Fit):
        return False
    return has_one_score(fit) if is_applied else not (model_of(fit).without_mean or fit.formula.groups)


def _unusual(analysis: PlanAnalysis) -> Iterator[str]:
    task = analysis.task
    if isinstance(task, Evaluation):
        parts = [unusual_part(task.where)] if task.where else []
    else:
        parts = [each.part for each in unusual_parts(task)] if task.is_guarded else []
    for part in filter(None, parts):
        yield (
            f"Analysis `{analysis.name}`: `{spell(without_names(part))}` is not conventional, so a site holds the job "
            "for its operator."
        )
