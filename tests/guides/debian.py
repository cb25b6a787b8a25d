"""What Debian 12's packages configure for every site. The tests have only the programs.

These are the settings of apache2, php8.2-fpm and nginx-common that affect uploads or URLs.
Includes, CGI and PHP are on, as on a server that has other sites.
"""

APACHE_MODULES = (
    *("access_compat", "alias", "auth_basic", "authn_core", "authn_file", "authz_host"),
    *("authz_user", "deflate", "env", "filter", "negotiation", "setenvif", "status"),
    *("include", "proxy", "proxy_fcgi"),
)
# No PHP listens on the socket, so a file that is handed to it gives 503.
APACHE = r"""
<Directory />
    Options FollowSymLinks
    AllowOverride None
    Require all denied
</Directory>
AccessFileName .htaccess
<FilesMatch "^\.ht">
    Require all denied
</FilesMatch>
Alias /icons/ "/usr/share/apache2/icons/"
ScriptAlias /cgi-bin/ /usr/lib/cgi-bin/
IndexOptions FancyIndexing VersionSort HTMLTable NameWidth=* DescriptionWidth=* Charset=UTF-8
ReadmeName README.html
HeaderName HEADER.html
IndexIgnore .??* *~ *# RCS CVS *,v *,t
AddOutputFilterByType DEFLATE text/html text/plain text/xml text/css application/xml
DirectoryIndex index.html index.cgi index.pl index.php index.xhtml index.htm
AddHandler type-map var
AddType text/html .shtml
AddOutputFilter INCLUDES .shtml
<Location /server-status>
    SetHandler server-status
    Require local
</Location>
ExtendedStatus On
<FilesMatch ".+\.ph(?:ar|p|tml)$">
    SetHandler "proxy:unix:no-php.sock|fcgi://localhost"
</FilesMatch>
"""
NGINX = (
    "sendfile on; tcp_nopush on; types_hash_max_size 2048; include /etc/nginx/mime.types; "
    "default_type application/octet-stream; gzip on;"
)

_TYPE_MAP = b"URI: pay.txt\nContent-Type: text/plain\n"
# Each would show or redirect to pay.txt, if the server acted on it.
UPLOADS = {
    **dict.fromkeys(("x.var", "y.VAR", "y.var.txt"), _TYPE_MAP),
    "x.shtml": b'<!--#include virtual="pay.txt" -->',
    **dict.fromkeys(("x.php", "x.phtml"), b"<?php readfile('pay.txt');"),
    ".htaccess": b"ErrorDocument 404 /projects/pay.txt\nRequire all denied\n",
}
