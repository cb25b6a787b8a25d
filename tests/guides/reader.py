"""Follows a guide as its reader would, on a machine that is a scratch folder.

Ports, hosts, system paths and the web server's account are replaced by the test's own, and an id
that a page shows is replaced by the one that was really printed. Nothing else is changed. The
reader types `PASSWORD` at every prompt.
"""

import io
import os
import pwd
import re
import shlex
import subprocess
import sys
import sysconfig
from contextlib import ExitStack, chdir
from multiprocessing import forkserver
from pathlib import Path

from click.testing import CliRunner

from gateway.cli import main
from gateway.config.policy import load_site_policy
from gateway.config.settings import load_settings
from tests.guides import debian, pages
from tests.identity.ldap.samba import PASSWORD
from tests.support import forking, web_servers
from tests.support.gateway import DAVGATE
from tests.support.processes import HOST, answers_http, eventually, free_port, listens, stop
from tests.support.programs import require

# The only commands that are not run: why not, and which method of `Reader` stands in.
NOT_RUN = {
    r"python3 -m venv \S+|\. \S*\.venv/bin/activate": ("the tests' environment is used", None),
    r"pip install .*": ("it needs the network; tests/project/test_install.py installs", None),
    r"sudo apt install .*": ("scripts/install-programs installs the packages", None),
    r"sudo a2en(mod|site) .*": ("the tests have Apache without Debian's scripts", "_enable"),
    r"sudo systemctl restart apache2": ("it needs systemd", "_start_apache"),
    r"sudo systemctl (restart|reload) nginx": ("it needs systemd", "_start_nginx"),
    r"sudo systemctl restart davgate": ("it needs systemd", "_restart_davgate"),
}
_CHANGES_THE_MACHINE = re.compile(r"\b(sudo (?!install -d |htpasswd )|(apt|pip|systemctl) )")
_PORT = r"\b(?:808[0128]|9090|6379)\b"
_SYSTEM_PATH = r"(?<![\w/.])/(?:etc|srv|var|opt|usr|run)/"
_TYPED = f"{PASSWORD}\n" * 4
# What a gateway logs when it has taken up a change to each file.
_RELOADS = {"policy.yaml": "policy reloaded", "users.htpasswd": "passwords reloaded"}
# What may be repeated until it shows the result of an earlier step, as it changes nothing.
_LOOKS = re.compile(r"davgate logs |curl (?!.*(-T|-X (?!PROPFIND)))")


class _Keyboard(io.BytesIO):
    def isatty(self):
        return True


class Reader(ExitStack):
    """`places` maps what a page names to what the test has in its place."""

    def __init__(self, root: Path):
        super().__init__()
        self.root, self.folder = root, root / "home"
        self.folder.mkdir()
        for name in ("apache2/sites-available", "nginx/conf.d", "nginx/snippets"):
            (root / "etc" / name).mkdir(parents=True)
        account = "nobody" if os.geteuid() == 0 else pwd.getpwuid(os.geteuid()).pw_name
        self.places = {"www-data": account}
        path = [sysconfig.get_path("scripts"), *os.get_exec_path()]
        self.env = {"HOME": str(self.folder), "PATH": os.pathsep.join(path), "LC_ALL": "C.UTF-8"}
        self._ports, self._ids = {}, {}
        self._gateways = {}  # by port: the process and its log
        self._enabled = {"a2enmod": [], "a2ensite": []}

    def port(self, shown) -> int:
        if str(shown) not in self._ports:
            self._ports[str(shown)] = free_port()
        return self._ports[str(shown)]

    def use_port(self, shown, ours: int) -> None:
        self._ports[str(shown)] = ours

    def local(self, text: str) -> str:
        ours = self.places | self._ids
        known = "|".join(map(re.escape, sorted(ours, key=len, reverse=True)))

        def replacement(found):
            if found[0] in ours:
                return ours[found[0]]
            return str(self.port(found[0])) if found[0].isdigit() else f"{self.root}{found[0]}"

        return re.sub(f"{known}|{_PORT}|{_SYSTEM_PATH}", replacement, text)

    def _confined(self, text: str) -> str:
        """As `local`, for what is acted on: it must name no server but the test's own."""
        text = self.local(text)
        ours = {f"{HOST}:{port}" for port in self._ports.values()} | {"davgate"}  # nginx's upstream
        ours |= {place.partition("://")[2] for place in self.places.values()}
        named = set(re.findall(r"://(?:\w+@)?([\w.:-]+)", text))
        assert named <= ours, f"the test has no server for {named - ours}"
        return text

    def follow(self, name: str, section="", until=None, before=None) -> None:
        """`until` and the keys of `before` are the starts of headings, such as "4."."""
        steps, before = pages.read(name, section), dict(before or {})
        for number, step in enumerate(steps):
            if isinstance(step, pages.Heading):
                if until and step.text.startswith(until):
                    left = [each for each in steps[number:] if isinstance(each, pages.Edit)]
                    assert not left, "some of the page's configuration would not be loaded"
                    break
                before.pop(step.text.split()[0], lambda: None)()
            else:
                self.take(step)
        assert not before, f"{name} has no such step"

    def take(self, step) -> None:
        logs = [log for process, log in self._gateways.values() if process.poll() is None]
        files = [self.folder / name for name in _RELOADS if (self.folder / name).exists()]
        earlier = {file: file.read_bytes() for file in files}
        seen = {log: len(log.read_text()) for log in logs}
        if isinstance(step, pages.Edit):
            self._edit(step)
        elif isinstance(step, pages.Commands):
            self._type(step)
        else:
            self._stop_gateway(self.port(8080))
        for file, content in earlier.items():
            if file.read_bytes() != content:
                for log, start in seen.items():
                    _wait_for(_RELOADS[file.name], log, start)

    def load(self):
        """Load the configuration and the policy, and ask no server."""
        settings = load_settings(self.folder / "davgate.yaml")
        return settings, load_site_policy(settings)

    def _edit(self, edit: pages.Edit) -> None:
        file, text = self.folder / self.local(edit.file), self._confined(edit.text)
        assert file.exists() != edit.new, file
        lines = [] if edit.new else file.read_text().splitlines(keepends=True)
        at = len(lines)
        if edit.below:
            [at] = [n for n, line in enumerate(lines, 1) if line.strip() == edit.below]
        draft = file.with_name(".draft")
        draft.write_text("".join([*lines[:at], text, *lines[at:]]))
        draft.replace(file)

    def _type(self, step: pages.Commands) -> None:
        printed = ""

        def as_shown():
            nonlocal printed
            printed = "".join(map(self.run, step.lines))
            ids = {} if step.shown is None else pages.match(self.local(step.shown), printed)
            self._ids |= ids or {}
            return ids is not None

        try:
            if all(map(_LOOKS.match, step.lines)):
                eventually(as_shown, "the output that is shown", 15)
            else:
                assert as_shown(), "not the output that is shown"
        except AssertionError as error:
            error.add_note("\n".join([*step.lines, f"shown:\n{step.shown}", f"got:\n{printed}"]))
            raise

    def run(self, line: str) -> str:
        """One command, which must succeed. Returns what a terminal would show, without prompts."""
        for pattern, (_, stand_in) in NOT_RUN.items():
            if re.fullmatch(pattern, line):
                if stand_in:
                    getattr(self, stand_in)(line.split())
                return ""
        assert not _CHANGES_THE_MACHINE.search(line), f"{line} must be listed in NOT_RUN"
        line = self._confined(line).removeprefix("sudo ")
        words = [re.sub("^~", self.env["HOME"], word) for word in shlex.split(line)]
        if words[0] == "cd":
            [self.folder] = [(self.folder / word).resolve(strict=True) for word in words[1:]]
            return ""
        if words[:2] == ["davgate", "serve"]:
            return self._serve(words[1:])
        if words[-1] == "&":
            [port] = [port for port in self._ports.values() if str(port) in words]
            self._start(["bash", "-c", f"exec {line.removesuffix('&')}"], port)
            return ""
        if words[0] == "davgate" and not re.search(r"[|<>$;&*]", line):
            return self._davgate(words[1:])
        return self._shell(line, words[0])

    def _davgate(self, arguments) -> str:
        """In this process, as starting Python for each would take most of the time."""
        env = {"DAVGATE_CONFIG": None}
        with chdir(self.folder):
            done = CliRunner().invoke(
                main, arguments, _Keyboard(_TYPED.encode()), env, catch_exceptions=False
            )
        assert done.exit_code == 0, done.output
        return re.sub(r"(?m)^(Password|Again|Repeat).*: *\n", "", done.output)

    def _shell(self, line: str, program: str) -> str:
        if program in ("curl", "htpasswd", "redis-cli"):
            require(program)
        done = subprocess.run(
            ["bash", "-o", "pipefail", "-c", line],
            cwd=self.folder,
            env=self.env,
            input=f"{PASSWORD}\n" if program == "curl" else _TYPED,  # curl takes all it gets
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            start_new_session=True,  # with no terminal, prompts read standard input
            timeout=60,
        )
        assert done.returncode == 0, done.stdout
        return re.sub(r"Enter host password for user '.*?':\n?", "", done.stdout)

    def _start(self, command, port: int) -> None:
        log = self.root / f"server-{port}.log"
        with log.open("ab") as out:
            streams = {"stdin": subprocess.DEVNULL, "stdout": out, "stderr": out}
            process = subprocess.Popen(
                command, cwd=self.folder, env=self.env, process_group=0, **streams
            )
        self.callback(stop, process)
        eventually(lambda: process.poll() is not None or answers_http(port), command[-1], 90)
        assert process.poll() is None, log.read_text()

    def _serve(self, arguments) -> str:
        """In a terminal of its own, in place of the gateway that has its port."""
        config = self.folder / (arguments[-1] if "--config" in arguments else "davgate.yaml")
        port = int(re.search(rf"(?m)^listen: {HOST}:(\d+)$", config.read_text())[1])
        assert port in self._ports.values()
        if port in self._gateways:
            self._stop_gateway(port)
        log = self.root / f"gateway-{port}.log"
        log.write_text("")
        if forking.allowed:
            forkserver.ensure_running()  # now, as it outlives the folder
        with chdir(self.folder), log.open("ab") as out:
            if forking.allowed:
                process = forking.Forked(arguments, self.env, (os.devnull, out.name, out.name))
            else:
                streams = {"stdin": subprocess.DEVNULL, "stdout": out, "stderr": out}
                command = [*DAVGATE, *arguments]
                process = subprocess.Popen(command, env=self.env, process_group=0, **streams)
        self._gateways[port] = process, log
        self.callback(lambda: port in self._gateways and self._stop_gateway(port))
        eventually(
            lambda: process.poll() is not None or re.search("listening on.*\n", log.read_text()),
            "the gateway",
            90,
        )
        assert process.poll() is None, log.read_text()
        return log.read_text()

    def _stop_gateway(self, port: int) -> None:
        process, log = self._gateways.pop(port)
        stop(process)
        print(log.read_text(), end="", file=sys.stderr)  # pytest shows it beside a failure
        eventually(lambda: not listens(port), "the port to close")

    def _restart_davgate(self, _) -> None:
        self._serve(["serve"])

    def _enable(self, words) -> None:
        self._enabled[words[1]] += words[2:]

    def _start_apache(self, _) -> None:
        """With Debian's defaults, and the modules that the page enables."""
        sites = self.root / "etc/apache2/sites-available"
        includes = [f"Include {sites}/{name}.conf" for name in self._enabled["a2ensite"]]
        work, port = self.root / "apache", free_port()
        self._shell(f"install -d -o {self.places['www-data']} {work}", "install")
        modules = [*debian.APACHE_MODULES, *self._enabled["a2enmod"]]
        self._start(web_servers.apache(port, work, modules, debian.APACHE, *includes), port)

    def _start_nginx(self, _) -> None:
        """With Debian's defaults, and the files that its nginx.conf includes."""
        includes = f"{debian.NGINX} include {self.root}/etc/nginx/conf.d/*.conf;"
        includes += f" include {self.root}/etc/nginx/sites-enabled/*;"
        work, port = self.root / "nginx", free_port()
        work.mkdir()
        self._start(web_servers.nginx(port, work, "return 404;", includes, "dav_ext"), port)


def _wait_for(message: str, log: Path, start: int) -> None:
    eventually(lambda: message in log.read_text()[start:], f"{message!r} in the gateway's log")
