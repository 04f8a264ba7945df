#!/usr/bin/env bash
# The image's entry point: run a demo by name, or any command, on one or more MPI ranks.
set -euo pipefail
demos=/opt/dolfinx-hp2l/demos

list() { basename --suffix=.py "$demos"/[a-z]*.py; }
usage() {
    echo "Usage: docker run --rm -v \"\$PWD:/output\" IMAGE [--complex] [-n RANKS] [DEMO | SCRIPT.py | COMMAND] [ARGUMENT...]"
    echo "Demos (default: drop_in):"
    list | sed 's/^/  /'
}
refuse() { echo "$1" >&2; usage >&2; exit 2; }

# Neither conda's scripts nor those of DOLFINx's image expect `set -u`.
set +u
for script in /opt/venv/etc/conda/activate.d/*.sh; do
    # shellcheck source=/dev/null
    [[ ! -f $script ]] || CONDA_PREFIX=/opt/venv . "$script" >&2
done
if [[ $1 == --complex ]]; then
    mode=$(type -P dolfinx-complex-mode) ||
        refuse "This image has only real scalars. Build it on the base dolfinx/dolfinx."
    # shellcheck source=/dev/null
    . "$mode"
    shift
fi
# An empty entry stands for the working folder, where a clone would shadow the installed package.
PYTHONPATH=$(tr -s : <<<"$PYTHONPATH" | sed 's/^://; s/:$//')
set -u

launcher=()
case ${1:-} in
-h | --help) usage; exit ;;
--list) list; exit ;;
-n)
    [[ ${2:-} =~ ^[1-9][0-9]*$ ]] || refuse "-n needs a positive number of ranks."
    (($2 == 1)) || launcher=(mpiexec -n "$2")
    shift 2
    ;;
esac
if [[ $# == 0 || $1 == -* ]]; then set -- drop_in "$@"; fi

# Under `-m mpi4py` an exception on one rank ends all of them.
if [[ $1 == *.py && -f $1 ]]; then
    exec "${launcher[@]}" python3 -m mpi4py "$@"
elif [[ -f $demos/${1%.py}.py ]]; then
    [[ -w . ]] || refuse "User $(id -u) cannot write to $PWD. Add --user \"\$(id -u):\$(id -g)\" to docker run."
    exec "${launcher[@]}" python3 -m mpi4py "$demos/${1%.py}.py" "${@:2}"
elif type -P "$1" >/dev/null; then
    exec "${launcher[@]}" "$@"
fi
refuse "There is no demo, script or command named $1."
