"""How often the math grader agrees with public labels, beside Math-Verify alone.

python benchmarks/grader.py DATA

DATA holds grader/hard_pairs.jsonl and grader/math_generations.jsonl.
"""

import argparse
import json
import logging
from collections import Counter
from contextlib import closing
from functools import cache
from pathlib import Path

from math_verify import parse, verify

from copes.data import read_examples
from copes.rewards.extraction import extract
from copes.rewards.math import MathTask


@cache
def math_verify_alone(gold, answer):
    return verify(*(parse(f"${text.strip().strip('$')}$") for text in (gold, answer)))


def labelled(path):
    """Return each row with its gold as the data reader gives it."""
    rows = [json.loads(line) for line in path.read_bytes().splitlines()]
    examples = read_examples([{"question": "?", "answer": row["answer"]} for row in rows], "math")
    return [(example.answers[0], row) for example, row in zip(examples, rows, strict=True)]


def checks(data):
    """Yield each check's name, its pairs of a gold and an answer, and their label."""
    hard = labelled(data / "grader/hard_pairs.jsonl")
    for lines, half in (("odd", hard[::2]), ("even", hard[1::2])):
        pairs = [(gold, row["right"]) for gold, row in half]
        yield f"hard pairs on {lines} lines, labelled right", pairs, True
    yield "hard pairs, labelled wrong", [(gold, row["wrong"]) for gold, row in hard], False
    generations = labelled(data / "grader/math_generations.jsonl")
    for label, word in ((True, "right"), (False, "wrong")):
        rows = [(gold, row["output"]) for gold, row in generations if row["correct"] == label]
        pairs = [(gold, extract([output]).text) for gold, output in rows]
        yield f"generations, labelled {word}", pairs, label


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    data = parser.parse_args().data
    logging.getLogger("math_verify").setLevel(logging.ERROR)
    print("| answers | count | CoPES accepts | Math-Verify accepts | ratio |")
    print("| --- | ---: | ---: | ---: | ---: |")
    against_label = Counter()
    with closing(MathTask()) as task:
        for name, pairs, label in checks(data):
            accepted = [pair for pair in pairs if task.is_correct(*pair)]
            baseline = sum(math_verify_alone(*pair) for pair in pairs)
            ratio = f"{len(accepted) / baseline:.2f}" if baseline else "-"
            print(f"| {name} | {len(pairs)} | {len(accepted)} | {baseline} | {ratio} |")
            against_label.update([] if label else accepted)
    print("\nAccepted although labelled wrong:\n")
    for (gold, answer), count in against_label.items():
        print(f"- `{answer}` for the gold `{gold}` ({count})")


if __name__ == "__main__":
    main()
