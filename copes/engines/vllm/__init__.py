"""The engine on vLLM. vLLM itself is imported only in the process that `engine` starts."""
