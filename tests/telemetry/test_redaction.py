"""A key's secret reaches no log, wherever a client puts it."""

from tests.console.office import Api
from tests.support.gateway import OPEN_POLICY
from tests.support.site import run_site

MISPLACED = (
    ("DELETE", "/.davgate/api/keys/{}"),
    ("GET", "/.davgate/api/keys?{}=1"),
    ("GET", "/.davgate/link#{}"),
    ("GET", "/.davgate/link%2523{}"),
    ("GET", "/folder/{}"),
)


def test_a_misplaced_secret_is_logged_as_its_id(scratch):
    with run_site(scratch, "nginx-dav", {"a": "a"}, OPEN_POLICY) as site:
        ana = site.client("ana")
        key = Api(ana).make("keys", {})
        secret = key["secret"]
        for method, target in MISPLACED:
            reply = ana.request(method, target.format(secret), {"User-Agent": secret[:-9]})
            record = site.gateway.record(reply)
            assert record["user_agent"] == f"dgk_{key['id']}_..."
            assert secret[-48:-30] not in str(record)
        mangled = [secret.upper(), secret.capitalize()]
        for joint in ("%5F", "%255f", "\\_", "%5C_"):
            mangled += [secret.replace("_", joint), secret.replace("_", joint, 1)]
        for text in mangled:
            for target in (f"/{text}", f"/../{text}"):
                record = site.gateway.record(ana.get(target, {"User-Agent": text}))
                assert secret[-48:-30] not in str(record).lower(), text
        assert site.client().get("/a", {"Authorization": f"Bearer {secret}"}).text == "a"
    written = [file for file in site.gateway.folder.rglob("*") if file.is_file()]
    assert [file for file in written if secret[-48:-30].encode() in file.read_bytes()] == []
