"""The engine that reaches running vLLM servers through their public routes."""
