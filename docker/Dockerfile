# Build from the top of the checkout:
#   docker build -f docker/Dockerfile -t fracpde .
# That is on conda-forge's DOLFINx. Add --target dolfinx for the DOLFINx project's image, or --target binary for the wheel.
ARG BASE=debian:trixie-slim
ARG DOLFINX_BASE=dolfinx/dolfinx:v0.11.0

FROM ${DOLFINX_BASE} AS dolfinx
ARG PIP_CERT
COPY . /opt/fracpde
RUN python3 -m pip install --no-cache-dir "/opt/fracpde[test]" && chmod -R a+rX /opt/fracpde
RUN install -d -m 1777 /work
USER 1000:1000
WORKDIR /work
ENTRYPOINT ["/opt/fracpde/docker/entrypoint"]
CMD ["fracpde", "--help"]

FROM ${BASE} AS binary
ARG PIP_CERT
RUN apt-get update \
    && apt-get install --yes --no-install-recommends ca-certificates gcc libc6-dev make python3-dev python3-venv \
    && rm -rf /var/lib/apt/lists/*
ENV PATH=/opt/venv/bin:$PATH
COPY requirements.lock /opt/fracpde/
RUN python3 -m venv /opt/venv && pip install --no-cache-dir --no-deps -r /opt/fracpde/requirements.lock
COPY . /opt/fracpde
RUN pip install --no-cache-dir --no-build-isolation "/opt/fracpde[binary]" && chmod -R a+rX /opt/fracpde
RUN install -d -m 1777 /work
USER 1000:1000
WORKDIR /work
ENTRYPOINT ["/opt/fracpde/docker/entrypoint"]
CMD ["fracpde", "--help"]

FROM ${BASE} AS packages
ARG PIP_CERT
ARG SSL_CERT_FILE
RUN apt-get update && apt-get install --yes --no-install-recommends ca-certificates python3-pip
COPY requirements.lock /opt/fracpde/
COPY locks/mpich.lock /opt/fracpde/locks/
COPY scripts/build_env.py scripts/conda_forge.py /opt/fracpde/scripts/
# The image's user cannot write bytecode, and every start takes twice as long without it.
RUN python3 /opt/fracpde/scripts/build_env.py mpich /opt/env && rm -rf /root/.cache \
    && /opt/env/bin/python3 -m compileall -q -j 0 -x '/tests?/' /opt/env/lib/python3.??

FROM ${BASE} AS conda
COPY --from=packages /opt/env /opt/env
ENV PATH=/opt/env/bin:$PATH
COPY . /opt/fracpde
RUN pip install --no-cache-dir --no-deps --no-build-isolation /opt/fracpde && chmod -R a+rX /opt/fracpde \
    && install -d -m 1777 /work
USER 1000:1000
WORKDIR /work
ENTRYPOINT ["/opt/fracpde/docker/entrypoint"]
CMD ["fracpde", "--help"]
