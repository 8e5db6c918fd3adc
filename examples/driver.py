"""Train from Python, then export the best step: python examples/driver.py runs/driver [MODEL]"""

import sys
from pathlib import Path

import copes


def main(out: Path, model: str = "openai-community/gpt2") -> None:
    trained = copes.train(
        "quickstart",
        out=out,
        model=model,
        steps=2,
        strategy={"population": 8, "mirrored": True},
        data={"validation_size": 32},
    )
    print(f"best validation score: {trained.best_score:.3f}, at step {trained.best_step}")
    copes.export(out, out / "best", step="best")


if __name__ == "__main__":
    main(Path(sys.argv[1]), *sys.argv[2:])
