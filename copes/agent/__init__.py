"""The episode loop, over token ids, in the model's own tool-call dialect."""
