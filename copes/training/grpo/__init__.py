"""The baselines: full-parameter and LoRA GRPO. See docs/paper.md."""
