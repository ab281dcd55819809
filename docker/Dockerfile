# Build it from the repository's root: docker build -f docker/Dockerfile -t forz .
ARG BASE=debian:13-slim

FROM ${BASE} AS system
ARG PACKAGES="python3 python3-venv iproute2 nftables util-linux mount procps iputils-ping traceroute \
frr bird2 libnorm1 libpcap0.8 libbpf1"
RUN apt-get update \
 && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends ${PACKAGES} \
 && rm -rf /var/lib/apt/lists/*

FROM system AS build
COPY . /source
RUN python3 -m venv /opt/forz && /opt/forz/bin/pip install --no-cache-dir /source

FROM system
COPY --from=build /opt/forz /opt/forz
COPY docker/start /usr/local/bin/start
ENV PATH=/opt/forz/bin:$PATH
CMD ["forz", "--help"]
