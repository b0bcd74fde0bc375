# docs/deployment.md says how to build and run this. BASE is Debian 12 or later.
ARG BASE=debian:bookworm-slim

FROM ${BASE} AS build
RUN apt-get update && apt-get install -y --no-install-recommends python3-venv ca-certificates
COPY pyproject.toml hatch_build.py README.md /src/
COPY mcmrpd /src/mcmrpd
RUN python3 -m venv /opt/mcmrpd && /opt/mcmrpd/bin/pip install --no-cache-dir /src

# BIRD and FRR are for the border routers of an exported lab. The image itself starts neither.
FROM ${BASE}
RUN apt-get update \
    && apt-get install -y --no-install-recommends python3 iproute2 libbpf1 libnftables1 \
        bird2 frr \
    && rm -rf /var/lib/apt/lists/*
COPY --from=build /opt/mcmrpd /opt/mcmrpd
ENV PATH=/opt/mcmrpd/bin:/usr/sbin:/usr/bin:/sbin:/bin
EXPOSE 19253
CMD ["mcmrpd"]
