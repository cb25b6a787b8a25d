# nginx with TLS, two gateways, Redis and a sample backend:
#   ./setup && docker compose up --build
# Only the gateways are on the network of the backend and of Redis.
name: davgate

x-locked-down: &locked-down
  restart: unless-stopped
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-gateway: &gateway
  <<: *locked-down
  build: {context: ../.., dockerfile: deploy/Dockerfile}
  secrets: [backend.password, redis.password]
  depends_on: [redis, backend]
  stop_grace_period: 60s  # above shutdown_grace

services:
  front:
    <<: *locked-down
    build: {context: ../../nginx, dockerfile: ../deploy/compose/nginx.Dockerfile}
    ports: ["127.0.0.1:8443:8443"]
    volumes: ["../../nginx/front.conf:/etc/nginx/site.conf:ro"]
    secrets: [tls.crt, tls.key]
    depends_on: [gateway-1, gateway-2]
    networks:
      outer: {ipv4_address: 172.30.0.10}

  # The folder is mounted, not its files, so that a file replaced by an editor is seen.
  gateway-1:
    <<: *gateway
    volumes: ["./config:/etc/davgate:ro", "state-1:/var/lib/davgate"]
    networks:
      outer: {ipv4_address: 172.30.0.11}
      inner: {}

  gateway-2:
    <<: *gateway
    volumes: ["./config:/etc/davgate:ro", "state-2:/var/lib/davgate"]
    networks:
      outer: {ipv4_address: 172.30.0.12}
      inner: {}

  redis:
    <<: *locked-down
    image: redis:7.4
    user: redis
    command: [redis-server, /run/secrets/redis.conf]
    secrets: [redis.conf]
    volumes: ["redis:/data"]
    networks: [inner]

  backend:
    <<: *locked-down
    build: {context: ../../nginx, dockerfile: ../deploy/compose/nginx.Dockerfile}
    volumes: ["../../nginx/backend.conf:/etc/nginx/site.conf:ro", "files:/srv/dav"]
    secrets: [backend.htpasswd]
    networks: [inner]

networks:
  outer:
    ipam: {config: [{subnet: 172.30.0.0/24}]}
  inner:
    internal: true
    ipam: {config: [{subnet: 172.30.1.0/24}]}

volumes:
  state-1: {}
  state-2: {}
  redis: {}
  files: {}

secrets:
  tls.crt: {file: secrets/tls.crt}
  tls.key: {file: secrets/tls.key}
  backend.password: {file: secrets/backend.password}
  backend.htpasswd: {file: secrets/backend.htpasswd}
  redis.password: {file: secrets/redis.password}
  redis.conf: {file: secrets/redis.conf}
