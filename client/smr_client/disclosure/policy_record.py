"""The policy in force. The site remembers it, so that every change is audited and an emptied file loosens nothing."""

import json
from pathlib import Path
from typing import Any

from smr_client.disclosure import audit
from smr_client.disclosure.policy import FILE_NAME, Policy, load_policy
from smr_common.refusals import Code, Refusal
from smr_common.runtime.database import Database


def _settings(policy: Policy) -> dict[str, Any]:
    return policy.model_dump(mode="json", exclude_defaults=True)


def _recorded(state: Database) -> dict[str, Any] | None:
    row = state.one("SELECT settings FROM policy")
    return dict(json.loads(row[0])) if row else None


def keeps_any_expressions(state: Database, policy: Policy) -> bool:
    """Whether release 0.2.0 or an earlier one made the home, and its operator has never set `expressions`."""
    return "expressions" not in policy.model_fields_set and state.one("SELECT keeps_any_expressions FROM home") == (1,)


def in_this_home(state: Database, policy: Policy) -> Policy:
    """Return a file's policy with the one default that depends on the home's age."""
    return policy.model_copy(update={"expressions": "any"}) if keeps_any_expressions(state, policy) else policy


def warning_of_any(state: Database, policy: Policy) -> str:
    """Say what `expressions: any` allows, if a file's policy comes to that. With a privacy budget it allows nothing."""
    if in_this_home(state, policy).expressions != "any" or policy.privacy_budget:
        return ""
    origin = ", since an earlier release made this home" * keeps_any_expressions(state, policy)
    return (
        f"`expressions` is `any`{origin}. An analyst can read a person's values without your approval, with an "
        "expression built for that, or by trying numbers until a job is refused. To have such jobs wait for you, "
        f"put `expressions: conventional` in {FILE_NAME}."
    )


def checked_policy(path: Path, state: Database) -> Policy:
    """Refuse a file without any key, as a failed save leaves, unless the defaults were in force anyway."""
    policy = load_policy(path)
    if not policy.model_fields_set:
        before = _recorded(state)
        if before or (before is None and state.one("SELECT 1 FROM spending WHERE budgeted")):
            had = f"It had {json.dumps(before)}" if before else "It had a privacy budget"
            detail = f"{path} has no key. {had}. Put that back, or write `version: 1` to have the defaults."
            raise Refusal(Code.BAD_POLICY, detail=detail)
    return policy


def policy_in_force(path: Path, state: Database) -> Policy:
    """Read the file, and enter any change in the audit log before it has an effect."""
    policy = checked_policy(path, state)
    if (now := _settings(policy)) != _recorded(state):
        with state.transaction():
            if now != (before := _recorded(state)):
                state.query("DELETE FROM policy")
                state.query("INSERT INTO policy VALUES (?)", json.dumps(now))
                audit.record(state, "decision", "", _change(before, now))
    if "expressions" in policy.model_fields_set and keeps_any_expressions(state, Policy()):
        with state.transaction():
            state.query("UPDATE home SET keeps_any_expressions = 0")
            audit.record(state, "decision", "", f"policy changed: expressions set to {policy.expressions}")
    return in_this_home(state, policy)


def _change(before: dict[str, Any] | None, now: dict[str, Any]) -> str:
    if before is None:
        return f"policy in force: {json.dumps(now) + ' and otherwise ' if now else ''}the defaults"
    defaults = Policy().model_dump(mode="json")
    old, new = defaults | before, defaults | now
    keys = (key for key in new if old[key] != new[key])
    return "policy changed: " + "; ".join(
        f"{key} from {json.dumps(old[key])} to {json.dumps(new[key])}" for key in keys
    )
