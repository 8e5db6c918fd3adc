#!/usr/bin/env bash
# Run one of the paper's experiments, and write its report to EXPERIMENT.html. Run it again to resume.
#   bash scripts/paper.sh math search.index=/data/wiki18 [KEY=VALUE...]
set -euo pipefail

usage() {
    echo "error: give math, math-best, ablations, qa, qa-best or memory, and then search.index=DIR" \
        "or search.url=ADDRESS" >&2
    exit 2
}
[[ $# -ge 2 ]] || usage
experiment=$1
settings=("${@:2}")
folders=()

# Train each preset, and evaluate its last step.
last() {
    for preset; do
        copes train "$preset" --out "runs/$preset" --set "${settings[@]}"
        copes eval "runs/$preset" --out "runs/$preset/eval"
        folders+=("runs/$preset")
    done
}

# Train a preset for so many steps, and evaluate its best.
best() {
    copes train "$1" --out "runs/$1-long" --set "steps=$2" "${settings[@]}"
    copes eval "runs/$1-long" --step best --out "runs/$1-long/eval"
    folders+=("runs/$1-long")
}

# Evaluate a model as it is, with a task's agent.
base() {
    copes eval "Qwen/$2" --config "$1-copes" --out "runs/$1-$2" --set "${settings[@]}"
    folders+=("runs/$1-$2")
}

case $experiment in
math)
    base math Qwen3.5-4B
    base math Qwen3.5-9B
    last math-{grpo,lora-grpo,es,copes}
    ;;
math-best)
    best math-grpo 64
    best math-lora-grpo 96
    best math-es 128
    last math-copes
    ;;
ablations) last math-{es,k2,copes,k8,independent,es-2sigma,es-2alpha} ;;
qa)
    base qa Qwen3.5-4B
    last qa-{grpo,es,copes}
    ;;
qa-best)
    best qa-grpo 96
    best qa-es 96
    last qa-copes
    ;;
memory)
    for preset in math-{copes,lora-grpo,grpo}; do
        if copes train "$preset" --out "fits/$preset" \
            --set steps=1 data.validation_size=0 "${settings[@]}"; then
            echo "$preset fits"
        else
            echo "$preset did not finish a step"
        fi
    done
    exit
    ;;
*) usage ;;
esac
copes report "${folders[@]}" --out "$experiment.html"
