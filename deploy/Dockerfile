# From the top of the repository: docker build -f deploy/Dockerfile -t davgate .

FROM python:3.11-slim-bookworm AS build
WORKDIR /src
COPY pyproject.toml constraints.txt README.md ./
COPY gateway gateway
RUN python -m venv /opt/davgate \
 && /opt/davgate/bin/pip install --no-cache-dir -c constraints.txt ".[ldap]"

FROM python:3.11-slim-bookworm
RUN useradd --uid 10001 --user-group --no-create-home --shell /usr/sbin/nologin davgate \
 && install -d -o davgate -g davgate -m 0700 /var/lib/davgate
COPY --from=build /opt/davgate /opt/davgate
ENV PATH=/opt/davgate/bin:$PATH DAVGATE_CONFIG=/etc/davgate/davgate.yaml
# By number, so that Kubernetes can tell that it is not root.
USER 10001:10001
VOLUME /var/lib/davgate
EXPOSE 8080 9090
# Needs `admin_listen` on port 9090.
HEALTHCHECK --interval=10s --timeout=5s --start-period=30s \
  CMD ["python", "-c", "import urllib.request as u; u.urlopen('http://127.0.0.1:9090/readyz', timeout=4)"]
ENTRYPOINT ["davgate"]
CMD ["serve"]
