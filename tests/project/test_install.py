"""Installed outside the checkout, the product is whole and runs.

The quick form borrows its dependencies from this environment. The slow forms resolve them from
the package index, as a user's install does.
"""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
import venv
import zipfile
from pathlib import Path

import pytest

from tests.project.running import DEMO_READY, SERVE_READY, pasted, running
from tests.support.backends import serve
from tests.support.client import Client, basic
from tests.support.processes import free_port
from tests.support.programs import require
from tests.support.trees import write_tree

# Nothing may lead back to the checkout, to its repository or to someone's own gateway.
ENV = {k: v for k, v in os.environ.items() if not k.startswith(("PYTHON", "GIT_", "DAVGATE_"))}


def run(*command, **options):
    result = subprocess.run(command, env=ENV, capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.fixture(scope="module")
def source(module_scratch, pytestconfig):
    """A copy of the working tree, so that what is not yet committed is tested too."""
    copy, root = module_scratch / "source", pytestconfig.rootpath
    litter = shutil.ignore_patterns("__pycache__")
    shutil.copytree(root / "gateway", copy / "gateway", ignore=litter)
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(root / name, copy)
    return copy


@pytest.fixture(scope="module")
def wheel(source, module_scratch):
    """Built by way of the source distribution, which must therefore be whole too."""
    run(sys.executable, "-m", "build", "--no-isolation", "-o", module_scratch / "dist", source)
    [wheel] = module_scratch.glob("dist/*.whl")
    return wheel


def install(environment: Path, *arguments) -> Path:
    """Returns the environment's `davgate`."""
    if not environment.exists():
        venv.create(environment, symlinks=True)
    run(sys.executable, "-m", "pip", "--python", environment, "install", *arguments)
    return environment / "bin/davgate"


def check_serve(davgate, folder):
    root = write_tree(folder / "files", {"a.txt": "text"})
    with serve("python-http", root) as url:
        options = ["--backend", url, "--port", str(free_port()), "--password-stdin"]
        run(davgate, "init", *options, cwd=folder, input="password")
        with running([davgate, "serve"], folder, SERVE_READY, ENV) as gateway:
            admin = Client(gateway.url, {"Authorization": basic("admin", "password")})
            assert admin.get("/").names == {"a.txt"}
            assert admin.get("/a.txt").body == b"text"
            page = admin.get("/.davgate/", {"Accept": "text/html"})
            assert page.status == 200
            assets = re.findall(r'"(/\.davgate/[^"]+\.(?:css|js|svg)[^"]*)"', page.text)
            assert {admin.get(asset).status for asset in assets} == {200}
    assert gateway.process.returncode == 0


def check_demo(davgate, folder):
    folder.mkdir()
    with running([davgate, "demo", "--port", "0"], folder, DEMO_READY, ENV) as demo:
        ana, ben = (set(answer.split()) for answer in pasted(demo.output)[:2])
    assert ana - ben == {"/projects/hr/"}
    assert demo.process.returncode == 0


def test_the_wheel_holds_every_file_of_the_package_and_no_other(source, wheel):
    with zipfile.ZipFile(wheel) as archive:
        shipped = {name for name in archive.namelist() if ".dist-info/" not in name}
    files = [path for path in (source / "gateway").rglob("*") if path.is_file()]
    assert shipped == {str(path.relative_to(source)) for path in files}


def test_the_wheel_runs(wheel, scratch):
    davgate = install(scratch / "venv", "--no-deps", "--no-index", "--no-compile", wheel)
    [packages] = scratch.glob("venv/lib/*/site-packages")
    # The .pth files of a folder that is added this way are not read, so the checkout stays out.
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    where = "import gateway; print(gateway.__file__)"
    assert run(davgate.with_name("python"), "-c", where, cwd=scratch).startswith(str(packages))
    check_demo(davgate, scratch / "demo")
    check_serve(davgate, scratch / "serve")


@pytest.fixture
def git_url(source):
    git = [require("git"), "-C", source, "-c", "user.name=test", "-c", "user.email=t@example.com"]
    run(*git, "init")
    run(*git, "add", ".")
    run(*git, "commit", "--no-gpg-sign", "--message", "The working tree")
    return f"git+file://localhost{source}"  # older releases of pip insist on a host


@pytest.fixture
def wheel_url(wheel):
    return wheel.as_uri()


@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.parametrize("origin", ["wheel_url", "git_url"])
def test_a_full_install(request, scratch, origin):
    url = request.getfixturevalue(origin)
    davgate = install(scratch / "venv", f"davgate @ {url}")
    run(davgate, "--help")  # this imports every command
    check_serve(davgate, scratch / "serve")
    bare = subprocess.run([davgate, "demo"], env=ENV, capture_output=True, text=True)
    assert (bare.returncode, "extra `demo`" in bare.stderr) == (2, True)

    install(scratch / "venv", f"davgate[demo] @ {url}")
    check_demo(davgate, scratch / "demo")
