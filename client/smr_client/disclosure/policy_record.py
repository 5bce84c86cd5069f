"""The policy in force. The site remembers it, so that every change is audited and an emptied file loosens nothing."""

import json
from pathlib import Path
from typing import Any

from smr_client.disclosure import audit
from smr_client.disclosure.policy import Policy, load_policy
from smr_common.refusals import Code, Refusal
from smr_common.runtime.database import Database


def _settings(policy: Policy) -> dict[str, Any]:
    return policy.model_dump(mode="json", exclude_defaults=True)


def _recorded(state: Database) -> dict[str, Any] | None:
    row = state.one("SELECT settings FROM policy")
    return dict(json.loads(row[0])) if row else None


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
    return policy


def _change(before: dict[str, Any] | None, now: dict[str, Any]) -> str:
    if before is None:
        return f"policy in force: {json.dumps(now) + ' and otherwise ' if now else ''}the defaults"
    defaults = Policy().model_dump(mode="json")
    old, new = defaults | before, defaults | now
    keys = (key for key in new if old[key] != new[key])
    return "policy changed: " + "; ".join(
        f"{key} from {json.dumps(old[key])} to {json.dumps(new[key])}" for key in keys
    )
