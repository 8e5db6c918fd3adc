"""The reward of the tool-routing task: 1 for the right tool's name, and nothing else."""


def right_tool(output: str, answer: str) -> float:
    return float(output.strip() == answer)
