"""Further real file servers, which `backends.serve` starts. Most need `make interop`.

"apache-svn" and "s3" serve a copy of the tree, so writes do not show in it. "apache-digest" and
"apache-users" ask for LOGIN; on the second, ana and ben have the same password, and each has
/home/NAME alone. "tomcat-apache" is "tomcat-dav" behind a plain ProxyPass.
"""

import base64
import hashlib
import os
import subprocess
from pathlib import Path
from urllib.parse import quote

from tests.support import web_servers
from tests.support.client import Client
from tests.support.processes import HOST
from tests.support.programs import npm_program, require
from tests.support.trees import write_lines

LOGIN = ("gateway", "backend-password")
SABRE = ("sabre", "sabre-nginx")
APACHE = ("apache-svn", "apache-digest", "apache-users", "tomcat-apache")
LOGINS = ("apache-digest", "apache-users")
NODE = ("http-server", "s3")
JAVA = ("tomcat-dav", "tomcat-list", "jetty-list")
KINDS = (*SABRE, *APACHE, *NODE, *JAVA, "go-dav", "go-files", "copyparty", "busybox")
DAV_KINDS = (*SABRE, *APACHE, "tomcat-dav", "go-dav", "copyparty")
PREFIX = dict.fromkeys(SABRE, "/dav") | {"apache-svn": "/svn", "s3": "/bucket"}

SABRE_SERVER = r"""
require 'Sabre/autoload.php';
$server = new Sabre\DAV\Server(new Sabre\DAV\FS\Directory(getenv('TREE')));
$server->setBaseUri('/dav/');
$locks = new Sabre\DAV\Locks\Backend\File(__DIR__ . '/locks');
$server->addPlugin(new Sabre\DAV\Locks\Plugin($locks));
$server->addPlugin(new Sabre\DAV\Browser\Plugin());
$server->exec();
"""
GO = """package main
import ("log"; "net/http"; "os"; "golang.org/x/net/webdav")
func main() {
    var handler http.Handler = http.FileServer(http.Dir(os.Args[2]))
    if os.Args[1] == "go-dav" {
        handler = &webdav.Handler{FileSystem: webdav.Dir(os.Args[2]), LockSystem: webdav.NewMemLS()}
    }
    log.Fatal(http.ListenAndServe(os.Args[3], handler))
}
"""
JETTY = """import org.eclipse.jetty.server.Server;
import org.eclipse.jetty.servlet.*;
public class Main { public static void main(String[] a) throws Exception {
    Server server = new Server(new java.net.InetSocketAddress(a[1], Integer.parseInt(a[2])));
    ServletContextHandler context = new ServletContextHandler(server, "/");
    context.setResourceBase(a[0]);
    context.setWelcomeFiles(new String[] {"index.html"});
    context.addServlet(DefaultServlet.class, "/");
    server.start();
} }
"""


def _sabre(kind: str, port: int, work: Path) -> list[list[str]]:
    script = write_lines(work / "server.php", "<?php", "error_reporting(E_ERROR);", SABRE_SERVER)
    if not kind.endswith("-nginx"):
        return [[require("php"), "-S", f"{HOST}:{port}", script]]
    fpm = next((path.name for path in Path("/usr/sbin").glob("php-fpm*")), "php-fpm")
    pool = write_lines(
        work / "fpm.conf",
        f"[global]\nerror_log = {work}/log\n[dav]\nlisten = {work}/fpm.sock",
        "user = root" if os.geteuid() == 0 else "",
        "pm = static\npm.max_children = 3\nclear_env = no",
    )
    fastcgi = (
        f'include /etc/nginx/fastcgi_params; fastcgi_param SCRIPT_FILENAME "{script}";'
        f' fastcgi_pass "unix:{work}/fpm.sock";'
    )
    return [
        [require(fpm), "--nodaemonize", "--allow-to-run-as-root", "--fpm-config", pool],
        web_servers.nginx(port, work, f"location / {{ {fastcgi} }}"),
    ]


def _apache(kind: str, root: Path, port: int, work: Path, behind: str) -> list[str]:
    modules = ["dav", "dav_fs"]
    modules += ["authn_core", "authn_file", "authz_user", "auth_basic", "auth_digest"]
    if behind:
        modules += ["proxy", "proxy_http"]
        site = f"ProxyPreserveHost On\nProxyPass / {behind}/\nProxyPassReverse / {behind}/"
    elif kind == "apache-svn":
        modules.append("dav_svn")
        repository, utf8 = work / "repository", os.environ | {"LC_ALL": "C.UTF-8"}
        subprocess.run([require("svnadmin"), "create", repository], check=True)
        load = ["import", "-q", "-m", "first", "--no-ignore", "--config-dir", f"{work}/svn"]
        subprocess.run([require("svn"), *load, root, repository.as_uri()], check=True, env=utf8)
        site = (
            f'<Location /svn>\nDAV svn\nSVNPath "{repository}"\nSVNAutoversioning on\n</Location>'
        )
    else:
        users, homes = (LOGIN[0], "ana", "ben"), ""
        if kind == "apache-digest":
            sums = (hashlib.md5(f"{user}:dav:{LOGIN[1]}".encode()).hexdigest() for user in users)
            lines = [f"{user}:dav:{digest}" for user, digest in zip(users, sums, strict=True)]
        else:
            digest = base64.b64encode(hashlib.sha1(LOGIN[1].encode()).digest()).decode()
            lines = [f"{user}:{{SHA}}{digest}" for user in users]
            homes = "".join(
                f'\n<Directory "{root}/home/{user}">\nRequire user {user}\n</Directory>'
                for user in users
            )
        site = (
            f'DocumentRoot "{root}"\n<Directory "{root}">\nDav On\nOptions Indexes\n'
            f"AuthType {'Digest' if kind == 'apache-digest' else 'Basic'}\nAuthName dav\n"
            f'AuthUserFile "{write_lines(work / "users", *lines)}"\n'
            f"Require valid-user\n</Directory>{homes}"
        )
    return web_servers.apache(port, work, modules, site)


def _tomcat(kind: str, root: Path, port: int, work: Path) -> list[str]:
    dav, home = kind == "tomcat-dav", "/usr/share/tomcat10"
    options = {"listings": "true", "readonly": str(not dav).lower()}
    write_lines(
        work / "conf/web.xml",
        '<web-app xmlns="https://jakarta.ee/xml/ns/jakartaee" version="6.0"><servlet>',
        "<servlet-name>files</servlet-name><servlet-class>org.apache.catalina.servlets."
        f"{'Webdav' if dav else 'Default'}Servlet</servlet-class>",
        *(
            f"<init-param><param-name>{k}</param-name><param-value>{v}</param-value></init-param>"
            for k, v in options.items()
        ),
        "</servlet><servlet-mapping><servlet-name>files</servlet-name>",
        f"<url-pattern>{'/*' if dav else '/'}</url-pattern></servlet-mapping>",
        "<welcome-file-list><welcome-file>index.html</welcome-file></welcome-file-list>",
        "</web-app>",
    )
    write_lines(
        work / "conf/server.xml",
        f'<Server port="-1"><Service name="Catalina"><Connector address="{HOST}" port="{port}"/>',
        '<Engine name="Catalina" defaultHost="localhost">',
        '<Host name="localhost" autoDeploy="false">',
        f'<Context path="" docBase="{root}"><Resources cachingAllowed="false"/>',
        '<JarScanner scanClassPath="false"/></Context></Host></Engine></Service></Server>',
    )
    places = [f"-Dcatalina.home={home}", f"-Dcatalina.base={work}"]
    start = ["-cp", f"{home}/bin/*:{home}/lib/*", "org.apache.catalina.startup.Bootstrap", "start"]
    return [require("java"), "-XX:TieredStopAtLevel=1", *places, *start]


def _node(kind: str, root: Path, port: int, work: Path) -> list[str]:
    node, address = require("node"), ["-a", HOST, "-p", str(port), "-s"]
    if kind == "http-server":
        return [node, npm_program("http-server"), str(root), *address]
    bucket = ["-d", f"{work}/s3", "--no-vhost-buckets", "--configure-bucket", "bucket"]
    return [node, npm_program("s3rver"), *address, *bucket]


def commands(kind: str, root: Path, port: int, work: Path, behind: str) -> list[list[str]]:
    """Write the configuration into `work` and return the command lines."""
    if kind in SABRE:
        return _sabre(kind, port, work)
    if kind in APACHE:
        return [_apache(kind, root, port, work, behind)]
    return [_command(kind, root, port, work)]


def _command(kind: str, root: Path, port: int, work: Path) -> list[str]:
    if kind in NODE:
        return _node(kind, root, port, work)
    if kind.startswith("tomcat"):
        return _tomcat(kind, root, port, work)
    if kind == "jetty-list":
        parts = ("server", "servlet", "util", "util-ajax", "http", "io", "security")
        jars = [
            f"/usr/share/java/{n}.jar" for n in ("servlet-api", *(f"jetty9-{p}" for p in parts))
        ]
        source = write_lines(work / "Main.java", JETTY)
        return [require("java"), "-cp", ":".join(jars), source, str(root), HOST, str(port)]
    if kind.startswith("go-"):
        offline = {"GO111MODULE": "off", "GOPATH": "/usr/share/gocode", "CGO_ENABLED": "0"}
        build = [require("go"), "build", "-o", f"{work}/server", write_lines(work / "main.go", GO)]
        subprocess.run(build, check=True, env=os.environ | offline)
        return [f"{work}/server", kind, str(root), f"{HOST}:{port}"]
    if kind == "copyparty":  # zeroconf and the version check are off unless asked for
        options = ["-i", HOST, "-p", str(port), "--http-only", "--no-crt", "--daw", "-e2dsa"]
        return [require("copyparty"), *options, "-v", f"{root}::rwmd"]
    options = ["-c", write_lines(work / "httpd.conf"), "-h", str(root)]
    return [require("busybox"), "httpd", "-f", "-p", f"{HOST}:{port}", *options]


def fill_bucket(url: str, tree: Path) -> None:
    for path in filter(Path.is_file, tree.rglob("*")):
        target = f"{PREFIX['s3']}/{quote(str(path.relative_to(tree)))}"
        kind = {"Content-Type": "application/octet-stream"}
        assert Client(url).put(target, path.read_bytes(), kind).status == 200
