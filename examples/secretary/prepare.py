"""Write a config for TextArena's secretary game, whose prompt has eight worked games.

    python examples/secretary/prepare.py secretary.toml
    copes train secretary.toml --out runs/secretary

Ten values come one at a time, and only accepting the highest wins. It needs the `textarena` extra.
"""

import argparse
import random
import re
from pathlib import Path

import tomli_w

from copes import UserError
from copes.envs.libraries import as_gymnasium, load_environment

GAME = "textarena:Secretary-v0-long"
# Each worked game lets this many values pass, and then accepts one above the threshold.
VALUES_PASSED = (2, 5, 1, 3, 0, 6, 4, 2)
THRESHOLD = 0.9


def worked_games() -> str:
    """Return the games in the environment's own words, each from its rules on.

    So small a model ignores rules in a chat, and after loose worked moves it only repeats its last.
    """
    opening, _ = as_gymnasium(load_environment(GAME)()).reset(0)
    rules, _, offer = opening.rpartition("\n")
    draw, text = random.Random(9), ""
    for count in VALUES_PASSED:
        moves = [(draw.uniform(0, THRESHOLD), "continue") for _ in range(count)]
        moves.append((draw.uniform(THRESHOLD, 1), "accept"))
        turns = (re.sub(r"0\.\d+", f"{value:.4f}", offer) + f" [{move}]" for value, move in moves)
        text += "\n".join([rules, *turns]) + "\n\n"
    return text


def write_config(path: Path) -> Path:
    config = {
        "extends": "auto",
        "model": "HuggingFaceTB/SmolLM2-135M-Instruct",
        "environment": GAME,
        "dtype": "float32",
        "context_length": 2048,
        "steps": 12,
        "validate_every": 6,
        "data": {"validation_size": 100},
        "agent": {
            "chat": False,
            "stop": ["\n"],
            "max_turn_tokens": 6,
            "prompt": worked_games() + "{question}",
        },
    }
    path.write_text(tomli_w.dumps(config, multiline_strings=True), encoding="utf-8")
    return path


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("config", type=Path, help="the file to write")
    try:
        print(write_config(parser.parse_args().config))
    except (UserError, OSError) as error:
        parser.exit(2, f"error: {error}\n")


if __name__ == "__main__":
    main()
