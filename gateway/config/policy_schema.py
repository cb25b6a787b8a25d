"""The JSON Schema of a policy file, for editors. The loader checks more, and has the last word."""

from typing import Any

from gateway.paths import MAX_DEPTH
from gateway.policy.decision import MARKS
from gateway.policy.loader import CHOICES
from gateway.policy.permissions import WORDS

Schema = dict[str, Any]

# An editor reads `007` or `no` as YAML does; to us they are names.
_TEXT: Schema = {"type": ["string", "number", "boolean"]}
_PATH: Schema = {"type": "string", "pattern": "^/"}
_PROTOCOL: Schema = {"enum": ["http", "https"]}
_MARK: Schema = {"enum": list(MARKS)}
_PERMISSION: Schema = {"enum": list(WORDS)}


def _one(schema: Schema, description: str) -> Schema:
    return {"description": description, **schema}


def _many(schema: Schema, description: str, *, empty: bool = False) -> Schema:
    choices = [schema, {"type": "array", "items": schema, "minItems": 0 if empty else 1}]
    return _one({"anyOf": [*choices, {"type": "null"}] if empty else choices}, description)


def _section(properties: dict[str, Schema], **more: Any) -> Schema:
    return {"type": "object", "properties": properties, "additionalProperties": False, **more}


def _by_name(schema: Schema, description: str) -> Schema:
    return _one({"type": ["object", "null"], "additionalProperties": schema}, description)


def _conditions() -> Schema:
    keys = {
        "ip": _many(_TEXT, "An address, a network or 192.168.2.*; several may be joined by |."),
        "method": _many(_TEXT, "An HTTP method."),
        "protocol": _many(_PROTOCOL, "What the client used."),
        "user_agent": _many(_TEXT, "An RE2 expression, found anywhere in the User-Agent."),
        "uri": _many(_TEXT, "An RE2 expression, found anywhere in the decoded path."),
        "after": _many(_TEXT, "Strictly later than this ISO 8601 time."),
        "before": _many(_TEXT, "Strictly earlier than this ISO 8601 time."),
        "period": _many(_TEXT, "Strictly inside START/END."),
        "hours": _many(_TEXT, "Weekly hours, as in Monday-Friday/09:00/18:30."),
        "visibility": _many(
            _MARK, "The visibility setting of the file, or else of the nearest folder above it."
        ),
        "password": _many(_TEXT, "The htpasswd-style hash of a folder password."),
    }
    return _section(keys, minProperties=1)


def _rule() -> Schema:
    conditions = {"$ref": "#/$defs/conditions"}
    who = "NAME, user:, group:, role: or profile:NAME, owner, authenticated, anonymous, everyone."
    keys = {
        "id": _one(_TEXT, "Its name in logs and explanations; otherwise its file and line."),
        "path": _one(
            _PATH, "The full path, whatever root a caller has. May contain *, ?, ** and {user}."
        ),
        "who": _many(_TEXT, who),
        "except": _many(_TEXT, "The rule does not apply to these. The same values as `who`."),
        "allow": _many(_PERMISSION, "Grants these."),
        "deny": _many(_PERMISSION, "Refuses these, unless a nearer rule allows them."),
        "forbid": _many(_PERMISSION, "Refuses these, whatever any other rule says."),
        "depth": _one(
            {"type": "integer", "minimum": 0, "maximum": MAX_DEPTH},
            "How many levels below the match it reaches; all of them if absent.",
        ),
        "when": _one(conditions, "The rule applies only if all of these are true."),
        "unless": _one(conditions, "The rule does not apply if all of these are true."),
    }
    effects = [{"required": [effect]} for effect in ("allow", "deny", "forbid")]
    return _section(keys, required=["path", "who"], oneOf=effects)


def _root() -> Schema:
    keys = {
        "who": _many(_TEXT, "As in a rule. An entry for a user by name beats the others."),
        "path": _one(_PATH, "One folder. It may contain {user}, and grants nothing."),
    }
    return _section(keys, required=list(keys))


def _test() -> Schema:
    keys = {
        "name": _one(_TEXT, "Shown if it fails."),
        "path": _one(_PATH, "The path that is decided."),
        "user": _one(_TEXT, "The caller; anonymous if absent."),
        "groups": _many(_TEXT, "The groups that the login source gives.", empty=True),
        "unknown_groups": _one({"type": "boolean"}, "The caller's groups are unknown."),
        "ip": _one(_TEXT, "The client's address."),
        "time": _one(_TEXT, "An ISO 8601 time. Without it, every condition on time is false."),
        "method": _one(_TEXT, "The HTTP method."),
        "protocol": _one(_PROTOCOL, "What the client used."),
        "user_agent": _one(_TEXT, "The User-Agent header."),
        "password": _one(_TEXT, "The folder password that the caller gives."),
        "owner": _one(_TEXT, "The owner of the file at `path`."),
        "visibility": _one(_MARK, "The visibility setting that applies to `path`."),
        "allowed": _many(_PERMISSION, "The caller must have each of these permissions."),
        "refused": _many(_PERMISSION, "The caller must have none of these permissions."),
        "visible": _one({"type": "boolean"}, "Whether `path` shows in listings."),
    }
    expects = [{"required": [key]} for key in ("allowed", "refused", "visible")]
    return _section(keys, required=["path"], anyOf=expects)


def policy_schema() -> Schema:
    choices = {
        "default": "With `allow`, a logged-in caller may read and write where no rule applies.",
        "on_conflict": "Which of `deny` and `allow` wins when they are equally near.",
        "case": "With `either`, deny and forbid ignore letter case while allow respects it.",
    }
    user = _section({"profile": _one(_TEXT, "`standard` if absent.")}, type=["object", "null"])
    keys = {
        "version": _one({"const": 1}, "The version of the language."),
        "timezone": _one({"type": "string"}, "An IANA name, for `hours` and local times."),
        **{key: _one({"enum": list(CHOICES[key])}, text) for key, text in choices.items()},
        "admins": _many(_TEXT, "They have every permission, whatever the rules say.", empty=True),
        "users": _by_name(user, "Profiles, by user name."),
        "groups": _by_name(_many(_TEXT, "Users.", empty=True), "a/b is nested in a."),
        "roles": _by_name(
            _many(_TEXT, "Users, groups, profiles and other roles.", empty=True), "Named sets."
        ),
        "roots": _many(_root(), "The folders that some callers see as /.", empty=True),
        "rules": _many({"$ref": "#/$defs/rule"}, "Their order never matters.", empty=True),
        "tests": _many(
            {"$ref": "#/$defs/test"}, "If one of them fails, the policy is not loaded.", empty=True
        ),
    }
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "davgate policy",
        **_section(keys),
        "$defs": {"rule": _rule(), "conditions": _conditions(), "test": _test()},
    }
