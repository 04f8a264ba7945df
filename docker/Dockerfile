# From the top of the repository:
#   docker build -f docker/Dockerfile -t dolfinx-hp2l .
#   docker build -f docker/Dockerfile -t dolfinx-hp2l --build-arg BASE=dolfinx/dolfinx:v0.11.0 .
#   docker build -f docker/Dockerfile -t dolfinx-hp2l --build-arg BASE=debian:13-slim .
ARG BASE=condaforge/miniforge3
FROM ${BASE}

# Only the dependencies come first, so that a change to the source reuses this layer.
COPY environment.yml pyproject.toml docker/install-dependencies.sh /tmp/dependencies/
RUN bash /tmp/dependencies/install-dependencies.sh && rm -r /tmp/dependencies

# Compiled forms and kernels go to /cache, which any user may write and a volume may keep.
ENV PATH=/opt/venv/bin:${PATH} \
    XDG_CACHE_HOME=/cache \
    NUMBA_CACHE_DIR=/cache/numba \
    MPLCONFIGDIR=/cache/matplotlib \
    MPLBACKEND=Agg \
    OMP_NUM_THREADS=1 \
    OPENBLAS_NUM_THREADS=1 \
    PYTHONUNBUFFERED=1

COPY . /opt/dolfinx-hp2l
RUN cd /opt/dolfinx-hp2l \
    && python3 -m pip install --no-cache-dir --no-deps . \
    && install -m 755 docker/entrypoint.sh /usr/local/bin/hp2l-demo \
    && rm -rf build dolfinx_hp2l ./*.egg-info /cache \
    && chmod -R a+rX . \
    && install -d -m 1777 /cache /output \
    && (getent passwd 1000 || useradd --uid 1000 --create-home hp2l)

USER 1000
WORKDIR /output
ENTRYPOINT ["hp2l-demo"]
