"""The baselines: full-parameter and LoRA GRPO, on TRL and PEFT. See docs/grpo.md."""
