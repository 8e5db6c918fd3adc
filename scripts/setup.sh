#!/usr/bin/env bash
# Install CoPES from this checkout into .venv, with the extras named in $1. Safe to run again.
set -euo pipefail
cd "$(dirname "$0")/.."

python=${PYTHON:-python3}
if [ ! -x .venv/bin/pip ]; then
    "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' || {
        echo "error: CoPES needs Python 3.11 or later: name one with PYTHON=..." >&2
        exit 2
    }
    "$python" -m venv .venv
fi

# Compiling takes a minute or two, so it is done again only when what it reads has changed.
wanted=$(find pyproject.toml setup.py scripts/build_backend.py CMakeLists.txt csrc bindings \
    -type f -exec cksum {} + | sort | cksum)
stamp=".venv/copes-installed-${1:-core}"
if [ "$(cat "$stamp" 2>/dev/null)" != "$wanted" ] || ! compgen -G 'copes/kernels/*.so' >/dev/null; then
    echo "installing CoPES into .venv; this takes a few minutes" >&2
    # The lowest releases that are tested. An environment that has others keeps them.
    for pin in torch==2.13.0 transformers==5.19.0; do
        .venv/bin/pip show -q "${pin%==*}" 2>/dev/null || .venv/bin/pip install -q "$pin" >&2
    done
    # This environment stays on this machine, so with no GPU it needs no nvcc from PyPI.
    if ! command -v nvidia-smi nvcc "${CUDA_HOME:-/usr/local/cuda}/bin/nvcc" "${CUDACXX:-}" >/dev/null; then
        export COPES_CUDA=${COPES_CUDA:-0}
    fi
    .venv/bin/pip install -q -e ".${1:+[$1]}" >&2
    echo "$wanted" >"$stamp"
fi
