"""The step loop, and the GRPO baselines."""
