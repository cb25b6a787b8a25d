# davgate's configuration. Relative paths start at this file.
# `davgate check` reports every mistake in it. A change takes effect at the next start.
# To use a setting that is shown as "#key: value", remove the "#".
version: 1

# Where clients connect. 127.0.0.1 serves this machine only. For the network, write 0.0.0.0 and
# set either `tls` or `trusted_proxies`: WebDAV clients send their password with every request.
listen: $listen
#tls: {cert_file: cert.pem, key_file: key.pem}
# A proxy in front that terminates TLS. Only these addresses may set X-Forwarded-For, -Proto and -Host.
#trusted_proxies: [127.0.0.1]
# For a sub-path such as https://host/files/, and for web apps on other sites: docs/reference/publishing.md.

# Which server serves which part of the name space. Add entries to join several servers.
# A client that can reach the server directly bypasses the policy, so let only the gateway reach it.
mounts:
  - path: /
    backend: $backend
    # The gateway's own login at the server. Users' passwords are never passed on.
    $login
    # For an https server whose certificate is from a private authority.
    $ca_file
    # How long `davgate trash restore` can bring back what was deleted or replaced. It is kept in
    # the folder .davgate-trash on the server, which no client can see.
    trash: 30d
    # A browser that opens a folder gets the gateway's file page. With `index`, the server's listing.
    browser_view: files
    #max_upload: 10GiB

# Who may do what. The file is read again whenever it changes.
policy: policy.yaml

# Who can log in. LDAP, OIDC, JWT and a proxy's header can be added: see docs/reference/identity.md.
auth:
  # Managed with `davgate user`, or with Apache's htpasswd. Read again whenever it changes.
  htpasswd: $htpasswd
  # Groups from Apache's AuthGroupFile, beside those of the policy. Also read again.
  $htgroup

# Access keys, shares and file owners are kept here. Back it up with `davgate store export`.
state_dir: state
# Several gateways share one Redis. Without it, the gateway runs a private one in `state_dir`.
#redis: redis://127.0.0.1:6379/0

# One JSON line for each request, which `davgate logs` searches. Without it, standard output.
# The file grows until you rotate it: see docs/reference/audit.md.
audit_log: audit.jsonl

# /healthz, /readyz and Prometheus /metrics. It asks for no login.
#admin_listen: 127.0.0.1:9090

# Processes that serve requests. More than one for each core gains nothing.
#workers: 2
