# Debian's nginx, for the front and the sample backend: the official image has no PROPFIND.
FROM debian:bookworm-slim
RUN apt-get update \
 && apt-get install -y --no-install-recommends nginx-light libnginx-mod-http-dav-ext \
 && rm -rf /var/lib/apt/lists/* \
 && install -d -o 10001 -g 10001 /srv/dav /srv/dav/files
USER 10001:10001
STOPSIGNAL SIGQUIT
ENTRYPOINT ["nginx", "-e", "stderr", "-g", "daemon off;", "-c", "/etc/nginx/site.conf"]
