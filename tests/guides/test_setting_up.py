"""The guides that connect the gateway to other servers, followed word for word."""

from http.cookiejar import CookieJar
from urllib.error import HTTPError
from urllib.request import HTTPCookieProcessor, ProxyHandler, build_opener

import pytest
import trustme

from tests.guides import debian, pages
from tests.identity.ldap import samba
from tests.identity.oidc.provider import running_provider
from tests.support.client import Client, basic
from tests.support.processes import HOST, free_port
from tests.support.redis import redis_server


def assert_uploaded_and_can_be_deleted(reader):
    file = reader.root / "srv/dav/projects/hello.txt"
    assert file.read_text() == "Hello\n"
    assert reader.run("curl -sS -u ana -X DELETE http://127.0.0.1:8080/projects/hello.txt") == ""
    assert not file.exists()
    assert "/projects/hello.txt" in reader.run("davgate trash list")


def assert_uploads_are_only_files(reader):
    gateway = Client(reader.local("http://127.0.0.1:8080"))
    ana, admin = ({"Authorization": basic(name, samba.PASSWORD)} for name in ("ana", "admin"))
    rules = '# policy.yaml: add below the line "rules:"\n'
    rules += "  - {path: /projects/pay.txt, who: ana, deny: all}\n"
    rules += "  - {path: /projects/*.html, who: ana, deny: all}\n"
    reader.take(pages.Edit("policy.yaml", rules, new=False, below="rules:"))
    for name in ("pay.txt", "README.html", "HEADER.html", "index.html"):
        assert gateway.request("PUT", f"/projects/{name}", admin, b"Salaries").status == 201
    for name, content in debian.UPLOADS.items():
        assert gateway.request("PUT", f"/projects/{name}", ana, content).status == 201, name
        assert gateway.request("GET", f"/projects/{name}", ana).body == content, name
    for query in ("", "?view=index"):
        listing = gateway.request("GET", f"/projects/{query}", ana)
        assert (listing.status, b"x.var" in listing.body) == (200, True)
        assert b"Salaries" not in listing.body
    backend = Client(reader.local("http://127.0.0.1:8081"))
    for name in ("server-status", "icons", "cgi-bin"):
        assert gateway.request("GET", f"/{name}", admin).status == 404
        assert gateway.request("MKCOL", f"/{name}/", admin).status == 201
        assert gateway.request("PUT", f"/{name}/a.txt", admin, b"Mine").status == 201
        assert gateway.request("GET", f"/{name}/a.txt", admin).body == b"Mine"
        assert (reader.root / "srv/dav" / name / "a.txt").exists()
        assert backend.request("GET", f"/{name}/a.txt").status == 401


def test_apache(reader):
    reader.follow("apache")
    assert_uploaded_and_can_be_deleted(reader)
    assert_uploads_are_only_files(reader)


def test_nginx(reader):
    reader.follow("nginx")
    assert_uploaded_and_can_be_deleted(reader)
    assert_uploads_are_only_files(reader)


def test_plain_index(reader):
    reader.follow("plain-index")


def test_sub_path(owner):
    nginx, port, authority = owner.root / "etc/nginx", free_port(), trustme.CA()
    authority.issue_cert(HOST).private_key_and_cert_chain_pem.write_to_path(nginx / "tls.pem")
    authority.cert_pem.write_to_path(nginx / "ca.pem")
    (nginx / "sites-available").mkdir()
    (nginx / "sites-enabled").symlink_to("sites-available")
    (nginx / "sites-available/default").write_text(
        f"server {{\nlisten {HOST}:{port} ssl;\nserver_name www.example.com;\n"
        f"ssl_certificate {nginx}/tls.pem;\nssl_certificate_key {nginx}/tls.pem;\n"
        "location ~ \\.txt$ { return 410; }\n}\n"
    )
    owner.env["CURL_CA_BUNDLE"] = str(nginx / "ca.pem")
    owner.places["https://www.example.com"] = f"https://{HOST}:{port}"
    owner.follow("sub-path")
    assert sorted(each.name for each in (owner.folder / "files/projects").iterdir()) == [
        "hr",
        "plan.txt",
    ]


def test_two_replicas(owner):
    redis = owner.enter_context(redis_server(owner.root, "appendonly no", "appendfsync everysec"))
    owner.use_port(6379, redis.port)
    owner.run("davgate user disable admin")
    owner.follow("two-replicas")
    assert "1 disabled account" in owner.run("davgate store status --config second.yaml")
    assert owner.run("davgate check") == "davgate.yaml: OK, 0 warnings\n"


def test_single_sign_on(owner):
    def log_in():
        browser = build_opener(ProxyHandler({}), HTTPCookieProcessor(CookieJar()))
        browser.addheaders = [("Accept", "text/html"), ("Sec-Fetch-Mode", "navigate")]
        gateway = owner.local("http://127.0.0.1:8080")
        with browser.open(f"{gateway}/.davgate/login?next=/projects/plan.txt") as form:
            assert form.url.startswith(provider)
        with browser.open(form.url, b"sub=7f3a") as page:
            assert page.read() == b"The plan\n"
        with pytest.raises(HTTPError, match="404") as refused:
            browser.open(f"{gateway}/projects/hr/pay.txt")
        refused.value.close()

    provider = owner.enter_context(running_provider(owner.root))
    owner.places["https://id.example.com"] = provider
    owner.follow("single-sign-on", before={"5.": log_in})


def use_domain(owner, url, authority: bytes):
    (owner.folder / "corp-ca.pem").write_bytes(authority)
    owner.places |= {f"ldaps://dc{n}.corp.example.com": url for n in (1, 2)}
    owner.places["corp.example.com"] = "corp.example"


def test_active_directory_as_far_as_it_needs_no_domain(owner):
    use_domain(owner, f"ldaps://{HOST}:{free_port()}", trustme.CA().cert_pem.bytes())
    owner.follow("active-directory", until="4.")
    settings, _ = owner.load()
    assert settings.auth.ldap
    member = "davgate policy explain --policy policy.yaml --group Staff jsmith"
    assert "staff-no-hr" in owner.run(f"{member} /projects/hr/pay.txt")


@pytest.mark.interop
@pytest.mark.timeout(300)
def test_active_directory(owner):
    jsmith = samba.user("jsmith")
    domain = owner.enter_context(samba.Samba(owner.root, [jsmith, samba.group("Staff", jsmith)]))
    use_domain(owner, domain.url, domain.ca_file.read_bytes())
    owner.follow("active-directory")
    for name in ("jsmith", "jsmith@corp.example.com"):
        command = f"curl -sS -u {name} http://127.0.0.1:8080/projects/plan.txt"
        assert owner.run(command) == "The plan\n"
