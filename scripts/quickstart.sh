#!/usr/bin/env bash
# Set up a fresh machine and train the quickstart. Arguments go to `copes train`.
set -euo pipefail
root=$(dirname "$0")/..

bash "$root/scripts/setup.sh"
exec "$root/.venv/bin/copes" train quickstart --out runs/quickstart "$@"
