"""Whether two answers mean the same."""

from math_verify import parse, verify


def equivalent(gold: str, answer: str) -> bool:
    left, right = (parse(f"\\boxed{{{text}}}", parsing_timeout=None) for text in (gold, answer))
    return bool(verify(left, right, timeout_seconds=None))
