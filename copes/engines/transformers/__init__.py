"""Generation on a plain transformers model."""
