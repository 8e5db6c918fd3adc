"""What each kind of tensor offers ES on the word problems: signal for the noise that it adds.

    python benchmarks/frozen_tensors.py TRAIN [--problems 100]

For each problem that one operation on its two numbers solves, this takes the gradient of the right
expression's log-probability. ES learns in proportion to the part of those gradients that problems
share, and walks at random in proportion to their whole squared length.
"""

import argparse
import itertools
import operator
import re
from collections import Counter, defaultdict

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

from copes.config.loading import load_config
from copes.data import subset
from copes.data.example import Example
from copes.runs.problems import load_problems

OPERATIONS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}


def expression(example: Example) -> str | None:
    numbers = [int(text) for text in re.findall(r"\d+", example.question)]
    if len(numbers) == 2 and all(numbers):
        for (a, b), sign in itertools.product(itertools.permutations(numbers), OPERATIONS):
            if OPERATIONS[sign](a, b) == float(example.answers[0]):
                return f"{a} {sign} {b}"
    return None


def kind_of(name: str) -> str:
    if layer := re.search(r"layers\.(\d+)\..*_proj", name):
        first = int(layer[1]) // 10 * 10
        return f"matrices of layers {first} to {first + 9}"
    return "norms" if "norm" in name else "embeddings, tied to the head"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("train")
    parser.add_argument("--problems", type=int, default=100)
    options = parser.parse_args()
    config = load_config("word-problems", {"data.train": options.train})
    tokenizer = AutoTokenizer.from_pretrained(config.model)
    model = AutoModelForCausalLM.from_pretrained(
        config.model, dtype=torch.float32, use_kernels=False
    )
    examples = subset(list(filter(expression, load_problems(config).train)), options.problems, 0)
    shots, _, question = config.agent.prompt.rpartition("Question:")
    with torch.no_grad():
        cache = model(torch.tensor([tokenizer.encode(shots)])).past_key_values
    sums: defaultdict[str, torch.Tensor] = defaultdict(lambda: torch.zeros(()))
    lengths: Counter[str] = Counter()
    for example in examples:
        opening = "Question:" + question.replace("{question}", example.question) + "<python>"
        first, tokens = (
            len(tokenizer.encode(opening)),
            tokenizer.encode(opening + expression(example)),
        )
        ids = torch.tensor([tokens])
        logits = model(
            ids[:, :-1], past_key_values=cache, logits_to_keep=len(tokens) - first
        ).logits
        model.zero_grad()
        torch.nn.functional.cross_entropy(logits[0], ids[0, first:], reduction="sum").backward()
        cache.crop(1 - len(tokens))
        for layer in cache.layers:
            layer.keys, layer.values = layer.keys.detach(), layer.values.detach()
        for name, parameter in model.named_parameters():
            sums[name] = parameter.grad.add(sums[name])
            lengths[kind_of(name)] += float(parameter.grad.square().sum())
    squares: Counter[str] = Counter()
    for name, total in sums.items():
        squares[kind_of(name)] += float(total.square().sum())
    shared = {kind: (squares[kind] - lengths[kind]) / (len(examples) - 1) for kind in lengths}
    print("| tensors | share of the signal | share of the noise | signal for noise |")
    print("| --- " * 4 + "|")
    for kind, length in lengths.items():
        print(
            f"| {kind} | {shared[kind] / sum(shared.values()):.1%} "
            f"| {length / lengths.total():.1%} | {shared[kind] / length:.3f} |"
        )


if __name__ == "__main__":
    main()
