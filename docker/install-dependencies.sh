#!/usr/bin/env bash
# Install what the package and its demos need, and replace nothing that the base image has.
set -euo pipefail
cd "$(dirname "$0")"

imports() { python3 -c "from mpi4py import MPI; import $1" 2>/dev/null; }
apt_install() {
    apt-get update
    DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends --no-upgrade "$@"
    rm -rf /var/lib/apt/lists/* /var/cache/apt/archives/*.deb
}

extras=plot
conda=$(type -P micromamba || type -P mamba || type -P conda || true)
if imports dolfinx; then
    echo "Using the DOLFINx of the base image."
elif [[ $conda ]]; then
    sed -n '1,/^dependencies/d; s/^ *- //p' environment.yml |
        xargs "$conda" create --yes --quiet --prefix /opt/venv --override-channels --channel conda-forge
    "$conda" clean --all --yes
    PATH=/opt/venv/bin:$PATH
else
    # FFCx compiles forms at run time.
    apt_install ca-certificates gcc libc6-dev python3-dev python3-venv
    python3 -m venv /opt/venv
    PATH=/opt/venv/bin:$PATH
    extras+=,real
fi
if ! imports gmsh; then
    apt_install libfontconfig1 libgl1 libglu1-mesa libgomp1 libxcursor1 libxft2 libxinerama1
    extras+=,demos
fi

# An empty package stands in for the source, which a later layer brings.
mkdir dolfinx_hp2l
touch README.md
echo '__version__ = "0"' >dolfinx_hp2l/__init__.py
python3 -m pip list --format=freeze --exclude dolfinx-hp2l >installed.txt
python3 -m pip install --no-cache-dir --constraint installed.txt ".[$extras]"
python3 -m pip uninstall --yes dolfinx-hp2l
