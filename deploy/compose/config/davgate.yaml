version: 1
listen: 0.0.0.0:8080
admin_listen: 0.0.0.0:9090
trusted_proxies: [172.30.0.10]
policy: policy.yaml
state_dir: /var/lib/davgate
redis:
  url: redis://redis:6379/0
  password_file: /run/secrets/redis.password
  require_snapshot: true  # a new replica serves nothing until it knows the runtime rules
auth:
  htpasswd: users.htpasswd
mounts:
  - path: /
    backend: http://backend:8081/
    login: {user: davgate, password_file: /run/secrets/backend.password}
