"""docs/reference/policy.md as the shortest program: no index, cache or code of the gateway's.

It reads a policy as plain data in which every list is written as a list. A request is a
dictionary with the keys of a policy test, `path` being a tuple and `time` a datetime. Its
`aliases` and `doubtful_groups` are what else the caller may be called, and may be in.
"""

import re
import unicodedata
from datetime import datetime, timedelta
from ipaddress import ip_address, ip_network
from zoneinfo import ZoneInfo

READ = {"list", "download", "copy"}
WRITE = {"create", "modify", "delete", "rename", "move"}
ALL = READ | WRITE | {"manage"}
DAYS = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]


def effect(rule):
    return next(key for key in ("allow", "deny", "forbid") if key in rule)


def permissions(rule):
    bundles = {"read": READ, "write": WRITE, "all": ALL}
    return {each for word in rule[effect(rule)] for each in bundles.get(word, {word})}


def is_user(name, request, perhaps):
    spellings = {each.lower() for each in (request["user"], *request.get("aliases", ()))}
    return name == request["user"] or (perhaps and name.lower() in spellings)


def names(policy, subject, request, perhaps=False):
    """Whether `subject` surely names the caller or, with `perhaps`, whether it may."""
    user = request.get("user")
    kind, _, name = subject.partition(":")
    if user is None or subject in ("everyone", "anonymous"):
        return subject == "everyone" or (subject == "anonymous" and user is None)
    if kind == "group":
        own = policy["groups"].items()
        groups = [g for g, users in own if any(is_user(u, request, perhaps) for u in users)]
        told = request.get("groups", [])
        groups += (
            [g.lower() for g in (*told, *request.get("doubtful_groups", ()))] if perhaps else told
        )
        inside = any(f"{group.removeprefix('/')}/".startswith(f"{name}/") for group in groups)
        return inside or (perhaps and request.get("unknown_groups", False))
    if kind == "role":
        return any(names(policy, member, request, perhaps) for member in policy["roles"][name])
    if kind == "profile":
        listed = {each: about["profile"] for each, about in policy["users"].items()}
        possible = {listed[each] for each in listed if is_user(each, request, True)}
        possible.add(listed.get(user, "standard"))
        return name in possible if perhaps else listed.get(user) == name or possible == {name}
    if kind == "owner":
        return is_user(request.get("owner") or "", request, perhaps)
    return subject == "authenticated" or is_user(subject, request, perhaps)


def in_hours(text, now):
    days, start, end = text.split("/")
    first, last = (DAYS.index(day) for day in days.split("-"))
    clock = now.strftime("%H:%M")
    began = now - timedelta(days=1) if start > end >= clock else now
    inside = start <= clock <= end if start <= end else clock >= start or clock <= end
    return inside and (began.weekday() - first) % 7 <= (last - first) % 7


def holds(policy, key, value, request):
    now, at = request.get("time"), datetime.fromisoformat
    path = unicodedata.normalize("NFC", "/" + "/".join(request["path"]))
    tests = {
        "ip": lambda: ip_address(request["ip"]) in ip_network(value),
        "method": lambda: request["method"].upper() == value.upper(),
        "protocol": lambda: request["protocol"] == value,
        "user_agent": lambda: re.search(value, request["user_agent"]),
        "uri": lambda: re.search(value, path),
        "after": lambda: now and now > at(value),
        "before": lambda: now and now < at(value),
        "period": lambda: now and at(value.split("/")[0]) < now < at(value.split("/")[1]),
        "hours": lambda: now and in_hours(value, now.astimezone(ZoneInfo(policy["timezone"]))),
        "visibility": lambda: request.get("visibility", "unset") == value,
        "password": lambda: value in request["unlocked"],
    }
    try:
        return bool(tests[key]())
    except KeyError:  # the request lacks the fact
        return False


def applies(policy, rule, request):
    def named(key):
        perhaps = (key == "who") != ("allow" in rule)  # wherever that works against the caller
        return any(names(policy, subject, request, perhaps) for subject in rule.get(key, []))

    def met(key):
        return all(any(holds(policy, k, v, request) for v in vs) for k, vs in rule[key].items())

    return (
        named("who")
        and not named("except")
        and ("when" not in rule or met("when"))
        and not ("unless" in rule and met("unless"))
        and not ("{user}" in rule["path"] and request.get("user") is None)
    )


def segments(rule):
    return re.sub(r"(/\*\*)+$", "", rule["path"]).split("/")[1:] if rule["path"] != "/" else []


def is_wild(segment):
    return "*" in segment or "?" in segment


def matches(policy, rule, pattern, path, user):
    if not pattern:
        return not path
    if pattern[0] == "**":
        return any(matches(policy, rule, pattern[1:], path[n:], user) for n in range(len(path) + 1))
    blind = {"either": effect(rule) != "allow", "sensitive": False, "insensitive": True}
    text = re.escape(pattern[0]).replace(r"\*", ".*").replace(r"\?", ".")
    name = re.escape(user or "")
    text = text.replace(r"\{user\}", name if "allow" in rule else f"(?i:{name})")
    flags = re.IGNORECASE if blind[policy["case"]] else 0
    same = path and re.fullmatch(text, unicodedata.normalize("NFC", path[0]), flags)
    return bool(same) and matches(policy, rule, pattern[1:], path[1:], user)


def nearness(policy, rule, request):
    """None if the rule does not cover the path."""
    path, pattern = request["path"], segments(rule)
    levels = [
        level
        for level in range(len(path) + 1)
        if matches(policy, rule, pattern, path[:level], request.get("user"))
        and len(path) - level <= rule.get("depth", len(path))
    ]
    if not levels:
        return None
    level = pattern.index("**") + 1 if "**" in pattern and "allow" in rule else max(levels)
    return level, not any(map(is_wild, pattern))


def is_closing(rule):
    plain = not rule.keys() & {"except", "when", "unless"}
    return plain and set(rule["who"]) == {"everyone"} and permissions(rule) == ALL


def verdicts(policy, request):
    """For each permission: "allow", "deny" or "forbid"."""
    if any(names(policy, admin, request) for admin in policy["admins"]):
        return dict.fromkeys(ALL, "allow")
    found = [
        (nearness(policy, r, request), r) for r in policy["rules"] if applies(policy, r, request)
    ]
    result = {}
    for permission in ALL:
        rules = [(near, rule) for near, rule in found if near and permission in permissions(rule)]
        nearest = [rule for near, rule in rules if near == max(near for near, _ in rules)]
        allows = any("allow" in rule for rule in nearest)
        denies = any("deny" in rule and not is_closing(rule) for rule in nearest)
        if any("forbid" in rule for _, rule in rules):
            result[permission] = "forbid"
        elif rules:
            wins = allows and (not denies or policy["on_conflict"] == "allow")
            result[permission] = "allow" if wins else "deny"
        else:
            by_default = policy["default"] == "allow" and request.get("user") is not None
            result[permission] = "allow" if by_default and permission != "manage" else "deny"
    return result


def allowed(policy, request):
    return {name for name, verdict in verdicts(policy, request).items() if verdict == "allow"}


def visible(policy, request):
    path, user, listing = request["path"], request.get("user"), verdicts(policy, request)["list"]
    if listing != "deny" or user is None:
        return listing == "allow"
    for rule in policy["rules"]:
        keys = {
            *rule["who"],
            *rule.get("except", []),
            *rule.get("when", {}),
            *rule.get("unless", {}),
        }
        grants = "allow" in rule and permissions(rule) & {"list", "create"}
        if (
            not grants
            or keys & {"owner", "visibility", "uri"}
            or not applies(policy, rule, request)
        ):
            continue
        pattern = segments(rule)
        stem = pattern[: next((n for n, each in enumerate(pattern) if is_wild(each)), len(pattern))]
        if len(path) > len(stem) or not matches(policy, rule, stem[: len(path)], path, user):
            continue
        goal = tuple(each.replace("{user}", user) for each in stem)
        elsewhere = request | {"path": goal, "owner": None, "visibility": "unset"}
        there = verdicts(policy, request if len(path) == len(stem) else elsewhere)
        if (
            "allow" in (there["list"], there["create"])
            if stem == pattern
            else there["list"] != "forbid"
        ):
            return True
    return False
