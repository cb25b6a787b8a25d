# /etc/davgate/davgate.yaml, for davgate.service behind nginx on the same host.
version: 1
listen: 127.0.0.1:8080
admin_listen: 127.0.0.1:9090
trusted_proxies: [127.0.0.1]
workers: 2
policy: policy.yaml
state_dir: /var/lib/davgate
audit_log: /var/log/davgate/audit.jsonl
auth:
  htpasswd: users.htpasswd
mounts:
  - {path: /, backend: "http://127.0.0.1:8081/"}
