"""The tool-routing example by several methods, against its base.

    python -m benchmarks.routing runs/routing DATA [--methods adapter 4-bit] [--seeds 11 12 13]

DATA is a folder with DOMAIN_train.jsonl, DOMAIN_validation.jsonl and DOMAIN_test.jsonl for each
domain. The last step is scored on the test requests, or with --tune on the validation requests.
Work that is in the folder is not done again.
"""

import argparse
import copy
import io
import json
import statistics
from contextlib import redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer

import copes
from benchmarks.no_tuning.methods import LORA_GRPO
from benchmarks.no_tuning.trial import run_trial
from copes import cli
from copes.config.loading import load_config, parse_overrides
from copes.runs.folder import Run
from copes.runs.storage import Record
from examples.routing.prepare import SPLITS, from_files, write_task
from tests.support.quantised import quantise
from tests.support.served import serving

WITHOUT_FORKS = {"engine": "transformers", "strategy.fork_gap": None}
METHODS: dict[str, dict[str, Any]] = {
    "adapter": WITHOUT_FORKS,
    "4-bit": WITHOUT_FORKS,
    "vllm": {"engine": "vllm"},
    "forks": {"engine": "transformers"},
    "weights": {"engine": "transformers", "adapter.rank": None},
    # It gets the time that `adapter` took on the same seed.
    "lora-grpo": LORA_GRPO
    | {"engine": "transformers", "batch_size": 2, "grpo.group": 4}
    | {"grpo.lora_learning_rate": 3e-4},
}


def read_lines(path: Path) -> list[Record]:
    return [json.loads(line) for line in path.read_text().splitlines()]


def evaluate(out: Path, *arguments: object) -> list[Record]:
    with redirect_stdout(io.StringIO()):
        if status := cli.main(["eval", *map(str, arguments), "--out", str(out)]):
            raise SystemExit(status)
    (file,) = out.glob("generations/*.jsonl")
    return sorted(read_lines(file), key=lambda each: each["problem"])


def percent(episodes: list[Record]) -> float:
    return 100 * statistics.fmean(each["score"] for each in episodes)


def gain_from_names(base: list[Record], trained: list[Record]) -> float:
    """Return the points won where the base named no tool, less those lost by naming none."""
    tools = {each["answers"][0] for each in base}

    def names_none(episode: Record) -> bool:
        return episode["extracted"].strip() not in tools

    pairs = zip(base, trained, strict=True)
    net = sum(b["score"] - a["score"] for a, b in pairs if names_none(a) or names_none(b))
    return float(100 * net / len(base))


def step_seconds(run: Path) -> float:
    return float(sum(row["seconds"] for row in Run.open(run).metrics.rows))


@dataclass(frozen=True)
class Domain:
    folder: Path
    files: list[str]
    split: str
    settings: dict[str, Any]

    def task(self, per_tool: int = 1) -> Path:
        folder = self.folder / f"task-{per_tool}"
        if not (folder / "task.toml").exists():
            write_task(folder, from_files(self.files), per_tool)
        return folder / "task.toml"

    def model(self, method: str) -> str:
        model, packed = load_config(self.task(), self.settings).model, self.folder / "4-bit-base"
        if method == "4-bit" and not (packed / "model.safetensors").exists():
            quantise(model, packed, "w4a16")
        return str(packed) if method == "4-bit" else model

    def scored(self, name: str, *arguments: object) -> list[Record]:
        data = f"{self.split}={self.task().with_name(f'{self.split}.jsonl')}"
        return evaluate(self.folder / f"{self.split}-{name}", *arguments, "--data", data)

    def base(self, method: str, per_tool: int = 1) -> list[Record]:
        name = f"base-{per_tool}" + f"-{method}" * (method in ("4-bit", "vllm"))
        engine = f"engine={METHODS[method]['engine']}"
        return self.scored(
            name, self.model(method), "--config", self.task(per_tool), "--set", engine
        )

    def trained(self, method: str, seed: int) -> tuple[float, float | None, float]:
        """Return the score, the points of it that valid names gave, and the steps' seconds."""
        run = self.folder / f"{method}-{seed}"
        keys = METHODS[method] | {"strategy.seed": seed} | self.settings
        if method == "lora-grpo":
            if not (result := run.with_suffix(f".{self.split}.json")).exists():
                keys |= {"grpo.seed": seed, "steps": 10**6}
                keys["data.validation"] = self.task().with_name(f"{self.split}.jsonl")
                mark = step_seconds(self.folder / f"adapter-{seed}")
                result.write_text(json.dumps(run_trial(str(self.task()), keys, [mark], run, False)))
            (point,) = json.loads(result.read_text())
            return 100 * point["score"], None, point["seconds"]
        copes.train(self.task(), run, **keys | {"model": self.model(method), "validate_every": 48})
        episodes = self.scored(run.name, run, "--step", "last")
        return percent(episodes), gain_from_names(self.base(method), episodes), step_seconds(run)


@torch.no_grad()
def complete_with_peft(model: str, export: Path, dtype: str, prompts: list[str]) -> list[str]:
    import peft

    tokenizer = AutoTokenizer.from_pretrained(model)
    base = AutoModelForCausalLM.from_pretrained(model, dtype=dtype)
    adapted, texts = peft.PeftModel.from_pretrained(base, export), []
    rows = [torch.tensor([tokenizer.encode(prompt)]) for prompt in prompts]
    shortest = torch.cat([row[:, : min(each.shape[1] for each in rows) - 1] for row in rows])
    common = int((shortest == shortest[0]).all(0).cumprod(0).sum())
    cache = adapted(input_ids=rows[0][:, :common]).past_key_values
    ends = [token for token in range(len(tokenizer)) if "\n" in tokenizer.decode([token])]
    for row in rows:
        options = {"max_new_tokens": 12, "eos_token_id": ends, "pad_token_id": ends[0]}
        written = adapted.generate(input_ids=row, past_key_values=copy.deepcopy(cache), **options)
        texts.append(tokenizer.decode(written[0, row.shape[1] :]).partition("\n")[0])
    return texts


def check_export(folder: Path) -> None:
    """Print the run's validation score, and that of its adapter in PEFT and in a vLLM server."""
    run, export = Run.open(folder), folder.with_suffix(".export")
    if not export.exists():
        copes.export(folder, export, adapter=True)
    config = run.config()
    rows = read_lines(Path(config.data.validation))
    prompts = [config.agent.prompt.replace("{question}", row["question"]) for row in rows]
    with serving(export) as server:
        choices = server.wait().complete("trained", prompt=prompts, max_tokens=12, stop="\n")
    served = [choice["text"] for choice in choices]
    loaded = complete_with_peft(config.model, export, run.ledger.header.adapter["dtype"], prompts)
    print(f"{folder}: validation {run.metrics.rows[-1]['validation_score']:.1%}", end="")
    for name, texts in (("PEFT", loaded), ("vLLM", served)):
        right = (text.strip() == row["answer"] for text, row in zip(texts, rows, strict=True))
        print(f", {name} {statistics.fmean(right):.1%}", end="")
    print(flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("data", type=Path)
    parser.add_argument("--domains", nargs="+", default=["banking", "work"])
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=["adapter", "weights"])
    parser.add_argument("--seeds", nargs="+", type=int, default=[11, 12, 13])
    parser.add_argument("--tune", action="store_true", help="score the validation requests")
    parser.add_argument("--three", action="store_true", help="add three worked requests a tool")
    parser.add_argument("--exports", action="store_true", help="load each adapter elsewhere")
    parser.add_argument("--set", nargs="+", default=[], metavar="KEY=VALUE")
    options = parser.parse_args()
    split, settings = "validation" if options.tune else "test", parse_overrides(options.set)
    print("| domain | method | base, % | trained, % | gain | from names | steps, min |")
    print("| --- " * 7 + "|")
    for name in options.domains:
        files = [str(options.data / f"{name}_{each}.jsonl") for each in SPLITS]
        domain = Domain(options.folder.absolute() / name, files, split, settings)
        if options.three:
            print(f"| {name} | three requests | {percent(domain.base('adapter', 3)):.1f} | | | | |")
        for method in options.methods:
            base = percent(domain.base(method))
            results = (domain.trained(method, seed) for seed in options.seeds)
            scores, names, seconds = zip(*results, strict=True)
            from_names = "" if None in names else f"{statistics.fmean(names):+.1f}"
            print(
                f"| {name} | {method} | {base:.1f} | {', '.join(f'{s:.1f}' for s in scores)} "
                f"| {statistics.fmean(scores) - base:+.1f} | {from_names} "
                f"| {statistics.fmean(seconds) / 60:.1f} |",
                flush=True,
            )
            for seed in options.seeds if options.exports else ():
                check_export(domain.folder / f"{method}-{seed}")


if __name__ == "__main__":
    main()
