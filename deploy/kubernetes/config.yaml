# A change to policy.yaml is picked up without a restart; one to davgate.yaml needs a rollout.
apiVersion: v1
kind: ConfigMap
metadata:
  name: davgate
data:
  davgate.yaml: |
    version: 1
    listen: 0.0.0.0:8080
    admin_listen: 0.0.0.0:9090
    # The pod network. network.yaml lets only the ingress controller reach port 8080.
    trusted_proxies: [10.244.0.0/16]
    shutdown_grace: 120s
    policy: policy.yaml
    state_dir: /var/lib/davgate/state
    redis:
      url: redis://davgate-redis:6379/0
      password_file: /run/secrets/davgate/redis.password
      require_snapshot: true  # a new pod is not ready until it knows the runtime rules
    auth:
      htpasswd: /run/secrets/davgate/users.htpasswd
    mounts:
      - {path: /, backend: "http://files.example.internal/"}
  policy.yaml: |
    version: 1
    admins: [admin]
    rules:
      - {path: /shared, who: authenticated, allow: [read, write]}
    tests:
      - {path: /shared/notes.txt, refused: all}
