"""What differs between a study and the one that the operator last approved under its name."""

import json
from collections.abc import Iterator, Mapping

from smr_client.disclosure.study_decisions import Shown
from smr_client.operator_tools.plain_words import VARIABLE_KINDS, range_words
from smr_client.operator_tools.quoting import names, quoted
from smr_client.operator_tools.written_out import exact_settings, in_one_line, settings_of, spell_setting
from smr_client.reading.dataset_file import FILE_NAME
from smr_client.reading.folder import DATABASE
from smr_common.protocol.job import Task
from smr_common.protocol.wire.envelopes import key_fingerprint
from smr_common.runtime.display import counted, listed
from smr_common.study.plan import Evaluation, PlanVariable, StudyPlan
from smr_common.study.proposal import Study

_MOST_FILES = 5  # Of those added, removed or changed, before one sentence stands for all.
_MOST_CHARACTERS = 600


def changes_since(before: Study, approved: Shown, study: Study, shown: Shown) -> Iterator[str]:
    """What can run to many sentences comes last, so that it cannot bury the rest."""
    old, new = before.plan, study.plan
    in_plan = [*_heading(old, new), *_analyses(old, new), *_variables(old, new)]
    yield from _parties(before, study)
    yield from _files(approved, shown)
    yield from _rules(json.loads(approved.rules), json.loads(shown.rules))
    yield from in_plan
    if old.digest != new.digest and not in_plan:
        yield "The plan differs only in its order, its wording, its contrasts, or a definition that no analysis uses."


def _compare(old: Mapping[str, object], new: Mapping[str, object]) -> tuple[list[str], list[str], list[str]]:
    """Return the names that were added, removed and changed."""
    changed = [name for name in new if name in old and old[name] != new[name]]
    return [name for name in new if name not in old], [name for name in old if name not in new], changed


def _was_and_is(old: str, new: str) -> str:
    """Long texts are shown from just before their first difference."""
    same = next((n for n, (a, b) in enumerate(zip(old, new, strict=False)) if a != b), min(len(old), len(new)))
    start = max(0, same - 40) if max(len(old), len(new)) > _MOST_CHARACTERS else 0
    was, now = (quoted("..." * bool(start) + t[start:], _MOST_CHARACTERS) if t else "not given" for t in (old, new))
    return f"was {was}, and is now {now}"


def _parties(before: Study, study: Study) -> Iterator[str]:
    old_key, new_key = (key_fingerprint(each.envelope.signer) for each in (before, study))
    was, now = quoted(before.proposer), quoted(study.proposer)
    if before.proposer != study.proposer:
        yield f"The proposer was {was} ({old_key}), and is now {now} ({new_key})."
    elif old_key != new_key:
        yield f"The proposer {now} has another key: it was {old_key}, and is now {new_key}."
    added, removed, changed = _compare(before.keys, study.keys)
    yield from (f"The site {quoted(site)} was added, with {key_fingerprint(study.keys[site])}." for site in added)
    yield from (f"The site {quoted(site)} was removed." for site in removed)
    for site in changed:
        old_key, new_key = (key_fingerprint(each.keys[site]) for each in (before, study))
        yield f"The site {quoted(site)} has another key: it was {old_key}, and is now {new_key}."


def _heading(old: StudyPlan, new: StudyPlan) -> Iterator[str]:
    added, removed, _ = _compare(dict.fromkeys(old.analysts), dict.fromkeys(new.analysts))
    if added:
        yield f"The plan now also lets {names(added, len(added))} run it."
    if removed:
        yield f"The plan no longer lists {names(removed)} among its analysts."
    if old.pool != new.pool:
        yield f"The plan {'now asks' if new.pool else 'no longer asks'} its sites to answer as a pool."
    texts = {
        "title": (old.title, new.title),
        "purpose": (old.purpose, new.purpose),
        "day on which the plan expires": (str(old.expires or ""), str(new.expires or "")),
        "unit, the column that tells people apart,": (old.unit or "", new.unit or ""),
    }
    yield from (f"The {subject} {_was_and_is(was, now)}." for subject, (was, now) in texts.items() if was != now)


def _analyses(old: StudyPlan, new: StudyPlan) -> Iterator[str]:
    before, after = ({name: each.task for name, each in plan.analyses.items()} for plan in (old, new))
    added, removed, changed = _compare(before, after)
    for name in added:
        yield f"The analysis {quoted(name)} was added: {quoted(_whole(after[name]), _MOST_CHARACTERS)}."
    for name in changed:
        yield f"The analysis {quoted(name)} has changed: {'; '.join(_differences(before[name], after[name]))}."
    yield from (f"The analysis {quoted(name)} was removed." for name in removed)


def _whole(task: Task | Evaluation) -> str:
    return in_one_line(exact_settings(task))


def _differences(before: Task | Evaluation, after: Task | Evaluation) -> Iterator[str]:
    if type(before) is not type(after):
        yield f"it {_was_and_is(_whole(before), _whole(after))}"
        return
    old, new = settings_of(before), settings_of(after)
    for name in _compare(old, new)[2]:
        pair = old[name], new[name]
        was, now = map(spell_setting, pair)
        if was == now:
            was, now = (spell_setting(value, with_names=True) for value in pair)
        if was == now:  # As with a number's sixteenth digit.
            was, now = map(repr, pair)
        yield f"{quoted(name)} {_was_and_is(was, now)}"


def _variables(old: StudyPlan, new: StudyPlan) -> Iterator[str]:
    added, removed, changed = _compare(old.variables, new.variables)
    yield from (
        f"The variable {quoted(name)} was added, as {VARIABLE_KINDS[new.variables[name].kind]}." for name in added
    )
    yield from (f"The variable {quoted(name)} was removed." for name in removed)
    for name in changed:
        was, now = _entry(old.variables[name]), _entry(new.variables[name])
        parts = (f"its {part} {_was_and_is(was[part], now[part])}" for part in _compare(was, now)[2])
        yield f"The variable {quoted(name)} has changed: {'; '.join(parts)}."


def _entry(variable: PlanVariable) -> dict[str, str]:
    return {
        "kind": variable.kind,
        "list of levels": json.dumps(variable.levels, ensure_ascii=False) if variable.levels else "",
        "range": range_words(variable),
        "unit of measure": variable.measured_in,
        "label": variable.label,
    }


def _files(approved: Shown, shown: Shown) -> Iterator[str]:
    old, new = ({name: d for name, d in each.files.items() if name != FILE_NAME} for each in (approved, shown))
    for files, verb in zip(_compare(old, new), ("added", "removed", "changed"), strict=True):
        if files == [DATABASE]:
            yield f"The rows from the database were {verb}."
        elif len(files) > _MOST_FILES:
            yield f"{len(files):,} files were {verb}: {listed(map(quoted, files), _MOST_FILES)}."
        else:
            yield from (f"The file {quoted(name)} was {verb}." for name in files)
    if approved.files.get(FILE_NAME) != shown.files.get(FILE_NAME):
        yield f"The settings in {FILE_NAME} were changed."
    subject = "The data" if DATABASE in new else "The files"
    if approved.rows != shown.rows:
        yield f"{subject} had {counted(approved.rows, 'row')}, and now have {shown.rows:,}."
    elif approved.files != shown.files:
        yield f"{subject} have {counted(shown.rows, 'row')}, as before."


def _rules(old: Mapping[str, object], new: Mapping[str, object]) -> Iterator[str]:
    for name in {**old, **new}:
        if old.get(name) != new.get(name):
            was, now = (spell_setting(rules.get(name)) for rules in (old, new))
            yield f"The rule {name} of this site's policy was {was}, and is now {now}."
