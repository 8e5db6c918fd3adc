#!/usr/bin/env bash
# Build as a machine with no CUDA toolkit does, and test that build beside the newest transformers.
# It borrows the active environment's other packages and changes none. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
mkdir "$work/source"
cp -r pyproject.toml setup.py CMakeLists.txt README.md LICENSE bindings copes csrc scripts "$work/source"
find "$work/source" -name '*.so' -delete
COPES_CUDA=pypi pip install -q --no-deps --target "$work/site" "$work/source"
# The last two are what that release needs beyond the lowest one.
pip install -q --no-deps --target "$work/site" "${TRANSFORMERS:-transformers==5.27.1}" \
    kernels==0.19.3 tomlkit

cp -r pyproject.toml scripts tests "$work/site"
cd "$work/site"
export PYTHONPATH=$PWD HF_HUB_OFFLINE=1
pytest tests/test_build.py tests/engines/test_{loading,tokenizer,transformers*}.py \
    tests/chat/test_templates.py tests/memory tests/tools/test_dense.py \
    tests/training/test_grpo_loss.py tests/weights/test_unpinned.py "$@"
