import json

import jsonschema
import pytest
import yaml
from click.testing import CliRunner

from gateway.cli import main
from gateway.config.settings import load_settings
from gateway.problems import InvalidFile

CLEAN = """\
version: 1
listen: 127.0.0.1:8080
policy: policy.yaml
trusted_proxies: [127.0.0.1]
mounts:
  - path: /é
    backend: http://127.0.0.1:8081/dav
    dialect: nginx
    max_upload: 1024
"""
POLICY = "version: 1\nrules: [{path: /, who: authenticated, allow: read}]\n"


@pytest.fixture
def config(tmp_path):
    def write(content, policy=POLICY):
        (tmp_path / "policy.yaml").write_text(policy)
        path = tmp_path / "davgate.yaml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


def problems(path):
    with pytest.raises(InvalidFile) as invalid:
        load_settings(path)
    return invalid.value.problems


@pytest.mark.parametrize(
    "saved",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r\n"),
        f"# ours\n\n---\n{CLEAN}\n\n",
        CLEAN.replace("/é", "/é/").replace("/dav", "/dav/"),
        CLEAN.replace("[127.0.0.1]", "127.0.0.1"),
        CLEAN.replace("dialect: nginx", "Dialect: NGINX").replace("1024", "1 KiB"),
        CLEAN + "audit_log: null\n",
    ],
    ids=range(9),
)
def test_a_file_reads_the_same_however_it_was_saved(config, saved):
    assert load_settings(config(saved)) == load_settings(config(CLEAN))


def test_relative_paths_start_at_the_file(config, tmp_path):
    settings = load_settings(config(CLEAN))
    assert (settings.policy, settings.state_dir) == (tmp_path / "policy.yaml", tmp_path / "state")


def test_all_mistakes_are_told_at_once_with_line_and_hint(config):
    text = CLEAN.replace("8080", "80800").replace("dialect", "dialet").replace("1024", "big")
    found = problems(config(text + "policy: other.yaml\n"))
    assert [(problem.line, problem.message) for problem in found] == [
        (2, "'127.0.0.1:80800' is not an address with a port"),
        (8, "unknown key 'dialet'"),
        (9, "'big' is not a size"),
        (10, "the key 'policy' is repeated (first on line 3)"),
    ]
    assert found[1].hint == "did you mean 'dialect'?"
    assert all(problem.hint for problem in found)


@pytest.mark.parametrize(
    ("saved", "line", "words"),
    [
        (CLEAN.encode("latin-1"), 6, "unknown encoding"),
        (CLEAN.replace("    dialect", "\tdialect"), 8, "not valid YAML"),
        (CLEAN.replace("version: 1", "version: 2"), 1, "version"),
        (CLEAN.replace("policy.yaml", "!policy"), 3, "tag"),
        (CLEAN + "---\nversion: 1\n", 11, "second YAML document"),
        (CLEAN + "x: " + "[" * 100_000, 10, "nest"),
        (CLEAN + "auth: {proxy: {user_header: X}}\n" + "admin_listen: 127.0.0.1:8080", 11, "same"),
        (CLEAN + "  - {path: /É, backend: 'http://127.0.0.1/'}\n", 5, "two mounts"),
        (CLEAN + "    methods: {PUT: read}\n", 10, "cannot be mapped"),
        (CLEAN + "    login: {user: a, password_file: none}\n", 10, "cannot be read"),
        (b"#" * (16 * 1024 * 1024 + 1), 0, "larger than"),
    ],
    ids=range(11),
)
def test_a_mistake_names_its_line(config, saved, line, words):
    (problem,) = problems(config(saved))
    assert problem.line == line
    assert words in problem.message


def test_aliases_may_not_multiply(config):
    levels = [f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 10)}]" for n in range(1, 12)]
    (problem,) = problems(config("\n".join(["a0: &a0 x", *levels])))
    assert "aliases expand" in problem.message


def test_a_password_in_a_url_is_refused_and_not_repeated(config):
    (problem,) = problems(config(CLEAN.replace("http://", "http://me:hunter2@")))
    assert "login" in problem.hint
    assert "hunter2" not in str(problem)


def check(path, *options):
    return CliRunner().invoke(main, ["check", "--config", str(path), *options])


def test_check_reads_every_file_even_if_one_is_wrong(config):
    path = config(CLEAN + "workers: x\nauth: {htpasswd: none}\n", POLICY.replace("read", "reed"))
    result = check(path, "--json")
    assert result.exit_code == 2
    files = [error["file"].rpartition("/")[2] for error in json.loads(result.stdout)["errors"]]
    assert files == ["davgate.yaml", "none", "policy.yaml"]


@pytest.mark.parametrize(
    ("second", "twice"),
    [
        ("{path: /b, backend: 'http://localhost:8081/dav/sub'}", "at /é/sub and at /b"),
        ("{path: /é/sub, backend: 'http://127.0.0.1:8081/dav/sub'}", None),
        ("{path: /b, backend: 'http://127.0.0.1:8081/davx'}", None),
        ("{path: /b, backend: 'http://127.0.0.1:8082/dav'}", None),
    ],
)
def test_check_warns_of_files_that_two_mounts_expose(config, second, twice):
    result = check(config(f"{CLEAN}  - {second}\n"))
    assert result.exit_code == 0
    assert twice in result.stdout if twice else "same files" not in result.stdout


def test_the_schema_accepts_a_real_file_and_no_unknown_key():
    schema = json.loads(CliRunner().invoke(main, ["schema", "config"]).stdout)
    settings = yaml.safe_load(CLEAN + "redis: redis://127.0.0.1/0\nshutdown_grace: 1m\n")
    jsonschema.validate(settings, schema)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate(settings | {"listne": "x"}, schema)


@pytest.mark.parametrize(("starttls", "warned"), [("false", True), ("true", False)])
def test_check_warns_of_a_directory_without_tls(config, starttls, warned):
    auth = f'auth: {{ldap: {{url: "ldap://dc.invalid", starttls: {starttls}, user_base: a}}}}\n'
    result = check(config(CLEAN + auth))
    assert (result.exit_code, "unencrypted" in result.stdout) == (0, warned)


def test_a_pasted_no_break_space_is_named(config):
    [problem] = problems(config(CLEAN.replace("policy: ", "policy:\xa0")))
    assert "line 3 contains a no-break space" in problem.hint


@pytest.mark.parametrize(("old", "new"), [("/é", '"/home/{user}"'), ("/dav", "/dav/{USER}/")])
def test_check_refuses_user_in_a_mount_and_points_to_roots(config, old, new):
    result = CliRunner().invoke(main, ["check", "--config", str(config(CLEAN.replace(old, new)))])
    assert result.exit_code == 2
    assert "cannot contain {user}" in result.output
    assert "`roots` in the policy" in result.output


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("base_path: files", "does not start with /"),
        ("base_path: https://host/files/", "does not start with /"),
        ("base_path: /.davgate", "the gateway's own"),
        ('base_path: "/{user}"', "cannot contain {user}"),
        ("base_path_stripped: true", "has no effect without `base_path`"),
        ("cors: {origins: '*'}", "every site"),
        ("cors: {origins: [https://a.example/app]}", "is not an origin"),
    ],
)
def test_mistakes_in_how_it_is_published(config, line, words):
    [problem] = problems(config(f"{CLEAN}{line}\n"))
    assert (problem.line, words in problem.message) == (10, True), problem


def test_a_base_path_may_end_in_a_slash_or_be_only_that(config):
    for text, path in (("/my/files/", ("my", "files")), ("/", ())):
        assert load_settings(config(f"{CLEAN}base_path: {text}\n")).base_path == path


@pytest.mark.parametrize(
    ("lines", "place"),
    [
        ("oidc: {client_id: files}", "`oidc` belongs under `auth`;"),
        ("dialect: nginx", "`dialect` belongs under `mounts`;"),
        ("auth: {workers: 2}", "`workers` belongs at the top level;"),
        ("auth: {issuer: x}", "under `auth.oidc`"),
    ],
)
def test_a_key_at_the_wrong_level_is_told_once_where_it_belongs(config, lines, place):
    path = config(f"{CLEAN}{lines}\n")
    said = CliRunner().invoke(main, ["check", "-c", str(path)]).output
    assert (place in said, said.count("unknown key"), "did you mean" in said) == (True, 1, False)


@pytest.mark.parametrize("command", ["check", "user list", "logs", "doctor"])
def test_a_command_in_the_wrong_folder_says_how_to_find_the_file(tmp_path, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    result = CliRunner().invoke(main, command, env={"DAVGATE_CONFIG": None})
    assert result.exit_code == 2
    assert "cd to the folder that holds it, or name it with --config" in result.output
