"""Runtime rules and the access file, across two gateways."""

import json
import os
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import count

import pytest

from gateway.store.rule_records import StoredRule
from tests.store.samples import rule_paths, set_rules
from tests.support.client import lock_token
from tests.support.gateway import password
from tests.support.processes import eventually
from tests.support.programs import require
from tests.support.trees import write_tree

_numbers = count()


def levels(**users):
    return json.dumps({"access-control": users})


def give(site, expires=None, **body):
    """As an admin would, without the cost of starting a command."""
    rule = StoredRule(f"given-{next(_numbers)}", body, "erin", time.time(), expires)
    site.in_store(lambda store: set_rules(store, rule))


def paths_of_rules(site, folder):
    async def read(store):
        return list(rule_paths(store).values())

    return sorted(p.removeprefix(folder) for p in site.in_store(read) if p.startswith(f"{folder}/"))


def test_the_rule_command(site):
    folder = site.new_folder({"a": "a"})
    options = ["--path", folder, "--who", "dave", "--allow", "list,copy", "--when", "ip=127.0.0.1"]
    added = json.loads(site.one.cli("rule", "add", *options, "--expires", "2d", "--json").stdout)
    body = {"path": folder, "who": "dave", "allow": ["list", "copy"], "when": {"ip": "127.0.0.1"}}
    assert added["rule"] == body
    assert added["author"].startswith("os:")
    assert added["created"] < added["expires"]
    site.await_status(207, "dave", "PROPFIND", f"{folder}/a")
    assert site.two.record(user="dave", status=207)["rule"] == added["id"]
    assert site.one.record(action="rule_add")["change"] == {"rules_added": [added]}

    _, line = site.two.cli("rule", "list", "--path", folder).stdout.splitlines()
    assert line.startswith(added["id"])
    assert line.endswith(f"allow list, copy on {folder} for dave when ip 127.0.0.1")

    assert site.two.cli("rule", "remove", added["id"]).returncode == 0
    site.await_status(404, "dave", "PROPFIND", f"{folder}/a")
    assert site.two.record(action="rule_remove")["change"] == {"rules_removed": [added]}
    assert site.two.cli("rule", "remove", added["id"]).returncode == 1

    result = site.one.cli("rule", "add", "--path", folder, "--who", "dave", "--allow", "raed")
    assert result.returncode == 2
    assert "did you mean 'read'" in result.stderr


def test_a_rule_ends_at_its_expiry(site):
    folder = site.new_folder()

    def statuses():
        return {each.client("dave").propfind(folder, 0).status for each in (site.one, site.two)}

    def seen_in_force(lifetime):
        expires = time.time() + lifetime
        give(site, expires, path=folder, who="dave", allow="read")
        eventually(lambda: statuses() == {207} or time.time() > expires)
        seen = time.time() < expires
        eventually(lambda: time.time() > expires)
        return seen

    assert any(map(seen_in_force, (1, 4, 16)))  # a busy machine may miss a short life
    assert statuses() == {404}
    eventually(lambda: not site.in_store(_rules_at(folder)), "the rule's removal from the store")
    told = site.two.cli("policy", "explain", "dave", f"{folder}/a").stdout
    assert f"(runtime rule): allow read on {folder} for user:dave\n    (it expired at 2" in told
    assert "it would allow list, copy)" in told  # anyone may download


def _rules_at(folder):
    async def ask(store):
        return store.rules.table.about(tuple(folder[1:].split("/")))

    return ask


def test_the_log_says_who_did_what_to_a_file(site, alice):
    folder = site.new_folder({"old/": None})
    file = f"{folder}/old/a"
    alice.put(file, "a")
    marking = json.dumps({"path": file, "visibility": "private"})
    alice.put("/.davgate/api/visibility", marking, {"Content-Type": "application/json"})
    alice.propfind(f"{folder}/old")
    alice.request("MOVE", f"{folder}/old", {"Destination": f"{folder}/new"})
    site.one.record(alice.request("DELETE", folder))
    found = site.one.cli("logs", "--path", file, "--json").stdout.splitlines()
    actions = [json.loads(line)["action"] for line in found]
    assert actions == ["upload", "visibility_set", "move", "delete"]


def test_the_access_file_means_what_its_levels_say(site, alice):
    folder = site.new_folder({"sub/a": "a"})
    alice.put(f"{folder}/private", "p", {"X-Visibility": "private"})
    alice.put(f"{folder}/public", "p")
    site.one.client("bob").put(f"{folder}/bobs", "b", {"X-Visibility": "private"})
    site.relay.clear()
    text = levels(dave="Write", bob="none", fay="read")
    reply = alice.put(f"{folder}/.access.json", text)
    assert reply.status == 201
    assert len(site.one.record(reply)["change"]["rules_added"]) == 5
    assert site.two.client("alice").get(f"{folder}/.access.json").text == text
    assert not any("access" in request.target for request in site.relay.requests)

    site.await_status(404, "bob", "GET", f"{folder}/private")
    dave, bob, fay = map(site.two.client, ("dave", "bob", "fay"))
    assert dave.put(f"{folder}/new", "n").status == 201
    assert dave.put(f"{folder}/sub/new", "n").status == 403
    assert fay.propfind(f"{folder}/").names == {"sub", "private", "public", "bobs", "new"}
    assert fay.put(f"{folder}/new", "n").status == bob.put(f"{folder}/other", "o").status == 403
    assert bob.get(f"{folder}/public").status == bob.get(f"{folder}/bobs").status == 200

    assert site.two.client("alice").delete(f"{folder}/.access.json").status == 204
    assert alice.get(f"{folder}/.access.json").json() == {"access-control": {}}
    site.await_status(200, "bob", "GET", f"{folder}/private")
    site.await_status(404, "fay", "PROPFIND", f"{folder}/private")


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ('{"access-control": {"dave": "write",}}', "line 1, column"),
        (levels(dave="write", bob="nothing"), "'bob' is not given a known level"),
        (levels(dave="reed"), "did you mean 'read'?\n"),
        (levels(dave=["read"]), "'dave' is not given a known level"),
        (levels(everyone="none"), "'everyone' is not a user's name"),
        (levels(**{"\ud800": "read"}), "is not a user's name"),
        ('{"access-control": {"bob": "none", "bob": "write"}}', "'bob' is given twice"),
        ('{"access_control": {}}', "'access_control' is unknown"),
        ('{"access-control": null}', "must be an object"),
        ("[]", "not a JSON object"),
        ("[" * 60_000, "too deep"),
        (b'{"access-control":\n{"zo\xeb": "read"}}', "line 2: the byte 0xEB is not UTF-8"),
        (b"\xff\xfe{\x00}", "is not UTF-16"),
        ("", "not JSON"),
    ],
    ids=lambda value: value[:24],
)
def test_an_invalid_access_file_is_refused_whole(site, alice, text, reason):
    file = site.new_folder() + "/.access.json"
    alice.put(file, levels(carol="none"))
    reply = alice.put(file, text)
    assert reply.status == 400
    assert reason in reply.text
    assert alice.get(file).text == levels(carol="none")


@pytest.mark.parametrize(
    ("encoding", "bom"),
    [(f"utf-{form}", "\ufeff") for form in ("8", "16-le", "16-be", "32-le", "32-be")]
    + [("utf-16-le", ""), ("utf-16-be", "")],
)
def test_an_access_file_in_any_encoding_of_the_other_files(site, alice, encoding, bom):
    file = site.new_folder() + "/.access.json"
    saved = f'{bom}{{"access-control":\r\n{{"zoë": "read"}}}}\r\n'.encode(encoding)
    reply = alice.put(file, saved)
    assert reply.status == 201
    added = site.one.record(reply)["change"]["rules_added"]
    assert {each["rule"]["who"] for each in added} == {"user:zoë"}
    assert alice.get(file).body == saved


def test_an_access_file_that_gives_too_much_is_refused_whole(site, alice):
    folder = site.new_folder()
    give(site, path=folder, who="carol", allow="manage")
    site.await_status(200, "carol", "GET", f"{folder}/.access.json")
    carol = site.one.client("carol")
    assert carol.put(f"{folder}/.access.json", levels(carol="write")).status == 403
    assert carol.put(f"{folder}/.access.json", levels(dave="all", fay="read")).status == 403
    assert carol.put(f"{folder}/.access.json", levels(bob="read")).status == 403  # he may write
    assert alice.get(f"{folder}/.access.json").json() == {"access-control": {}}
    assert carol.put(f"{folder}/.access.json", levels(fay="read")).status == 201


def test_saving_it_leaves_other_rules_alone(site, alice):
    folder = site.new_folder({"d/": None})
    give(site, path=f"{folder}/d", who="user:fay", allow="read")
    for text in (levels(dave="write", fay="write"), levels(dave="write")):
        reply = alice.put(f"{folder}/d/.access.json", text)
    [(what, [rule])] = site.one.record(reply)["change"].items()
    assert (what, rule["rule"]["who"], rule["author"]) == ("rules_removed", "user:fay", "alice")
    assert paths_of_rules(site, folder) == ["/d", "/d"]


@pytest.mark.parametrize("name", [".access.json", ".ACCESS.Json", "%2eaccess.j%C5%BFon"])
def test_no_one_else_meets_it_and_there_is_no_way_round(site, alice, name):
    folder = site.new_folder({"mine": levels(bob="all"), ".access.json": "on the backend"})
    file, bob = f"{folder}/{name}", site.one.client("bob")
    alice.put(file, levels(dave="write"))
    assert alice.get(f"{folder}/.access.json").text == levels(dave="write")
    for method in ("GET", "HEAD", "PROPFIND"):
        hidden, missing = (bob.request(method, path) for path in (file, f"/fay/none/{name}"))
        assert (hidden.status, hidden.anonymised) == (404, missing.anonymised)
        assert site.one.client().request(method, file).status == 401
    refused = [bob.put(file, "{}"), bob.delete(file), bob.lock(file), bob.mkcol(file)]
    for client in (bob, alice):
        for transfer in (client.copy, client.move):
            refused += [transfer(file, f"{folder}/out"), transfer(f"{folder}/mine", file)]
        refused += [client.put(f"{file}/below", "x"), client.mkcol(f"{file}/")]
        assert client.get(f"{file}/below").status == 404
    assert {reply.status for reply in refused} == {403}
    assert alice.mkcol(file).status == 405
    assert site.relay.writes == []
    assert alice.get(file).text == levels(dave="write")


def test_it_is_in_no_listing_and_needs_its_folder(site, alice):
    folder = site.new_folder({"a": "a"})
    alice.put(f"{folder}/.access.json", levels(dave="read"))
    assert alice.propfind(f"{folder}/").names == {"a"}
    assert alice.put(f"{folder}/none/.access.json", "{}").status == 409
    assert alice.get(f"{folder}/a/.access.json").status == 404


def test_of_two_writers_who_read_the_same_file_one_wins(site, alice):
    file = site.new_folder() + "/.access.json"
    condition = {"If-Match": alice.get(file).headers["ETag"]}
    texts = levels(dave="read"), levels(fay="read")

    def save(gateway, text):
        return gateway.client("alice").put(file, text, condition).status

    with ThreadPoolExecutor() as pool:
        statuses = list(pool.map(save, (site.one, site.two), texts))
    assert sorted(statuses) == [201, 412]
    assert alice.get(file).text == texts[statuses.index(201)]
    assert alice.put(file, "{}", {"If-None-Match": "*"}).status == 412


def test_a_desktop_clients_way_of_saving(site, alice):
    file = site.new_folder() + "/.access.json"
    assert alice.put(file, "").status == 201
    lock = alice.lock(file)
    held = {"If": f"({lock_token(lock)})"}
    assert lock.xml().find(".//{DAV:}locktoken/{DAV:}href").text in held["If"]
    text = "\ufeff" + levels(dave="read") + "\r\n"
    assert site.two.client("alice").put(file, text, held).status == 201
    times = (
        '<propertyupdate xmlns="DAV:"><set><prop><t xmlns="x:">1</t></prop></set></propertyupdate>'
    )
    assert alice.request("PROPPATCH", file, held, times).status == 207
    assert alice.unlock(file, lock).status == 204
    length = alice.propfind(file, 0).xml().find(".//{DAV:}getcontentlength").text
    assert (
        length == alice.request("HEAD", file).headers["Content-Length"] == str(len(text.encode()))
    )


def test_rclone_and_cadaver_edit_it(site, alice, scratch):
    folder = site.new_folder()

    def run(program, *arguments, stdin="", **env):
        env |= {"HOME": str(scratch), "PATH": os.defpath}
        command = [require(program), *arguments]
        done = subprocess.run(
            command, cwd=scratch, env=env, input=stdin, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    netrc = f"machine 127.0.0.1 login alice password {password('alice')}\n"
    write_tree(scratch, {"new.json": levels(dave="read"), ".netrc": netrc, "empty/": None})
    login = [
        "--webdav-user=alice",
        "--webdav-pass",
        run("rclone", "obscure", password("alice")).strip(),
    ]
    rclone = ["rclone", f"--webdav-url={site.one.url}{folder}", "--retries=1", *login]
    run(*rclone, "copyto", "new.json", ":webdav:.access.json")
    run(*rclone, "copyto", ":webdav:.access.json", "back.json")
    assert (scratch / "back.json").read_text() == levels(dave="read")
    run(*rclone, "sync", "empty", ":webdav:")

    # cadaver takes a file whose time has not changed for one that was not edited.
    (scratch / "editor").write_text('sed -i s/read/write/ "$1" && touch -d tomorrow "$1"')
    editor = "sh editor"
    output = run("cadaver", f"{site.two.url}{folder}/", stdin="edit .access.json\n", EDITOR=editor)
    assert alice.get(f"{folder}/.access.json").text == levels(dave="write"), output


def test_its_name_can_be_changed(site, alice):
    folder = site.new_folder()
    with site.another("renamed", access_file=".lfssdir.json") as gateway:
        assert gateway.client("alice").put(f"{folder}/.lfssdir.json", levels(a="all")).status == 201
        assert gateway.client("alice").put(f"{folder}/.access.json", "plain").status == 201
    assert (site.root / folder[1:] / ".access.json").read_text() == "plain"
    assert alice.get(f"{folder}/.access.json").text == levels(a="all")


def test_rules_follow_a_moved_folder_and_go_with_a_deleted_one(site, alice):
    folder = site.new_folder({"d/sub/a": "a"})
    alice.put(f"{folder}/d/sub/.access.json", levels(dave="write", carol="none"))
    bob = site.two.client("bob")
    assert bob.move(f"{folder}/d/", f"{folder}/e*/").status == 201
    for gateway in (site.one, site.two):
        assert gateway.client("carol").propfind(f"{folder}/e*/sub/a", 0).status == 404
    site.await_status(207, "dave", "PROPFIND", f"{folder}/e*/sub/a")
    moved = alice.get(f"{folder}/e*/sub/.access.json").json()
    assert moved == {"access-control": {"carol": "none", "dave": "write"}}
    assert bob.copy(f"{folder}/e*/", f"{folder}/copy/").status == 201
    assert paths_of_rules(site, folder) == ["/e\\*/sub"] * 3
    assert alice.delete(f"{folder}/e*/").status == 204
    assert paths_of_rules(site, folder) == []


@pytest.mark.parametrize("method", ["copy", "move"])
def test_rules_go_with_a_folder_that_is_replaced(site, alice, method):
    folder = site.new_folder({"shared/a": "a", "secret/b": "b"})
    alice.put(f"{folder}/shared/.access.json", levels(dave="read"))
    assert getattr(alice, method)(f"{folder}/secret/", f"{folder}/shared/").status == 204
    assert paths_of_rules(site, folder) == []


def test_rules_stay_when_the_backend_refuses_a_move(site, alice):
    folder = site.new_folder({"d/a": "a"})
    alice.put(f"{folder}/d/.access.json", levels(dave="write", carol="none"))
    lock = site.two.client("bob").lock(f"{folder}/d/", "infinity")
    assert alice.move(f"{folder}/d/", f"{folder}/e/").status == 423
    assert paths_of_rules(site, folder) == ["/d"] * 3
    site.two.client("bob").unlock(f"{folder}/d/", lock)


def test_an_editors_save_lifts_no_deny_from_the_document(site, alice):
    folder = site.new_folder({"doc": "old", "tmp": "new"})
    give(site, path=f"{folder}/doc", who="carol", deny="all")
    assert alice.move(f"{folder}/doc", f"{folder}/backup").status == 201
    assert site.statuses("carol", f"{folder}/backup") == {404}
    assert alice.move(f"{folder}/tmp", f"{folder}/doc").status == 201
    assert alice.delete(f"{folder}/backup").status == 204
    assert paths_of_rules(site, folder) == ["/doc"]


def test_a_rule_cannot_be_carried_to_where_the_mover_holds_less(site):
    folder, bob = site.new_folder(), site.one.client("bob")
    bob.mkcol("/bob/gift")
    assert bob.put("/bob/gift/.access.json", levels(bob="all")).status == 201
    assert bob.move("/bob/gift/", f"{folder}/gift/").status == 403
    assert bob.put("/bob/gift/.access.json", levels(dave="write")).status == 204
    assert bob.move("/bob/gift/", f"{folder}/gift/").status == 201
