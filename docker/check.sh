#!/usr/bin/env bash
# Build the default image and run demos in it, serial and under MPI, as its non-root user.
#
#   docker/check.sh [DEMO...]     default: every demo
#
# ENGINE=docker or buildah chooses the builder; OUTPUT is the folder for the pictures; with
# HP2L_DEMO_SMALL=1 the demos run small.
set -euo pipefail
cd "$(dirname "$0")/.."

image=localhost/dolfinx-hp2l
base=localhost/dolfinx-hp2l-base:conda
output=$(realpath -m "${OUTPUT:-output/docker}")

fail() { echo "docker/check.sh: $*" >&2; exit 1; }
# Without overlays, each layer is a copy of the whole image.
driver=$(command buildah --storage-driver overlay images >/dev/null 2>&1 && echo overlay || echo vfs)
buildah() { command buildah --storage-driver "$driver" "$@"; }
pip_setting() {
    local variable=PIP_${1^^}
    variable=${variable//-/_}
    echo "${!variable:-$(python3 -m pip config get "global.$1" 2>/dev/null || true)}"
}

# A stand-in for the default base that needs no image registry: Debian with this host's micromamba.
# What is peculiar to the host, its mirror, certificates and pip settings, goes here and so stays
# out of the Dockerfile.
make_base() {
    local mirror container root certificates index
    # shellcheck disable=SC2016
    mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | sed -n 1p)
    container=$(buildah from scratch)
    root=$(buildah mount "$container")
    debootstrap --variant=minbase trixie "$root" ${mirror:+"$mirror"}
    rm -rf "$root"/var/cache/apt/archives/*.deb "$root"/var/lib/apt/lists/*
    install "$(type -P micromamba)" "$root/usr/local/bin"
    install -D -m 644 "${SSL_CERT_FILE:-/etc/ssl/certs/ca-certificates.crt}" \
        "$root/etc/ssl/certs/ca-certificates.crt"
    certificates=$(pip_setting cert)
    index=$(pip_setting index-url)
    echo "[global]" >"$root/etc/pip.conf"
    if [[ $certificates ]]; then
        cp "$certificates" "$root/etc/pip-certificates.crt"
        echo "cert = /etc/pip-certificates.crt" >>"$root/etc/pip.conf"
    fi
    if [[ $index ]]; then echo "index-url = $index" >>"$root/etc/pip.conf"; fi
    buildah config --env PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin \
        "$container"
    buildah commit --quiet --rm "$container" "$base"
}

if [[ -z ${ENGINE:-} ]]; then
    if docker info >/dev/null 2>&1; then ENGINE=docker; else ENGINE=buildah; fi
fi
case $ENGINE in
docker)
    docker build -f docker/Dockerfile -t "$image" .
    in_image() {
        docker run --rm --shm-size=512m ${HP2L_DEMO_SMALL:+-e HP2L_DEMO_SMALL=1} \
            -v "$folder:/output" -v dolfinx-hp2l-check:/cache "$image" "$@"
    }
    ;;
buildah)
    for tool in buildah debootstrap micromamba; do
        type -P $tool >/dev/null ||
            fail "no Docker engine answers. Start one, or install buildah, debootstrap and micromamba."
    done
    [[ $EUID == 0 ]] || fail "without a Docker engine this must run as root, for debootstrap."
    buildah inspect --type image "$base" >/dev/null 2>&1 || make_base
    buildah bud --isolation chroot --format docker --layers --pull-never \
        --build-arg "BASE=$base" -f docker/Dockerfile -t "$image" .
    container=$(buildah from --pull-never "$image")
    trap 'buildah rm "$container" >/dev/null' EXIT
    # `buildah run` takes the user and the environment from the image, but not the entry point.
    entry=$(buildah inspect --type image --format '{{index .Docker.Config.Entrypoint 0}}' "$image")
    in_image() {
        buildah run --isolation chroot ${HP2L_DEMO_SMALL:+-e HP2L_DEMO_SMALL=1} \
            -v "$folder:/output" "$container" -- "$entry" "$@"
    }
    ;;
*) fail "ENGINE must be docker or buildah, not $ENGINE." ;;
esac

# Each run gets an empty folder, so that a picture in it proves that this run wrote it.
use_folder() {
    folder=$output/$1
    rm -rf "$folder"
    mkdir -p "$folder"
    chmod a+rwx "$folder"
    echo "== $1"
}

use_folder default
[[ $(in_image id -u) != 0 ]] || fail "the image runs as root."
in_image python3 -c 'import os, sys, dolfinx_hp2l as p; sys.exit(os.access(p.__path__[0], os.W_OK))' ||
    fail "the package does not import, or its folder is writable."
in_image python3 -c 'from petsc4py import PETSc; assert PETSc.Sys.hasExternalPackage("hypre")'
in_image

if (($#)); then demos=("$@"); else mapfile -t demos < <(in_image --list); fi
for demo in "${demos[@]}"; do
    for ranks in 1 2; do
        use_folder "$demo-$ranks"
        in_image -n "$ranks" "$demo"
        # The image has real scalars, so a complex demo only says that it cannot run.
        if [[ $demo != *_complex ]] && grep -q '\.png' "demos/$demo.py"; then
            compgen -G "$folder/*.png" >/dev/null || fail "$demo wrote no picture on $ranks ranks."
        fi
    done
done
pictures=$(find "$output" -name '*.png' | wc -l)
echo "Ran ${#demos[@]} demos on 1 and 2 ranks with $ENGINE; $pictures pictures are in $output."
