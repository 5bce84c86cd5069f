# Build from the project's root: docker build -f deploy/container/Dockerfile -t smr .
FROM python:3.12-slim AS build
WORKDIR /source
COPY pyproject.toml README.md ./
COPY common common
COPY client client
COPY server server
RUN python -m venv /opt/smr && /opt/smr/bin/pip install --no-cache-dir '.[stats-files,noise,database]'

FROM python:3.12-slim
COPY --from=build /opt/smr /opt/smr
RUN useradd --system --uid 10001 smr && install -d -o smr -m 0700 /state /invites
ENV PATH=/opt/smr/bin:$PATH SMR_HOME=/state
USER 10001
VOLUME /state
CMD ["smr-server", "serve"]
