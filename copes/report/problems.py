"""Which validation problems a run fixed and broke, and how it compares with other runs."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from copes.data.digest import data_digest
from copes.evaluation.folder import Sample
from copes.rewards.protocol import LEVEL
from copes.runs.ancestry import starting_model
from copes.runs.folder import Run
from copes.runs.storage import Record
from copes.runs.trajectories import shortened_to
from copes.runs.validations import AFTER_EXAMPLES, is_win_rate, step_name, validated
from copes.runs.verdict import compare, table_row

# The characters of episodes and prompts that a run's problems share, so that the page stays quick.
TEXT_BUDGET = 10_000_000
MAX_EPISODE_LENGTH = 20_000
MAX_SHOWN_OUTPUT = 120
MAX_SUBJECTS = 100

Pair = tuple[Record, Record]
"""The base's episode and the trained model's, on one problem."""


@dataclass(frozen=True)
class Outcomes:
    model: str
    """What to call the model that is compared with the one at step 0."""
    groups: dict[str, list[Record]]
    """The problems under each heading, with the worst first in both."""
    subjects: list[dict[str, str]]
    missing: int
    """The problems of which the run has not kept both episodes."""
    start: str
    """What to call the model at step 0."""


def outcomes(run: Run) -> Outcomes | None:
    """Sort the problems by what the latest validation made of them, beside the base's."""
    rows = validated(run.metrics.rows)
    if len(rows) < 2 or rows[0]["step"] or not (pairs := _pairs(run, rows[-1]["step"])):
        return None
    are_wins = is_win_rate(rows[-1])
    # By the change, and then by the score that is left.
    pairs.sort(key=lambda pair: (pair[1]["score"] - pair[0]["score"], pair[1]["score"]))
    size = min(TEXT_BUDGET // len(pairs) // 3, MAX_EPISODE_LENGTH)
    groups = {
        heading: [_problem_view(pair, size) for pair in group]
        for heading, group in _grouped(pairs, are_wins).items()
    }
    missing = rows[-1].get("validation", {}).get("episodes", len(pairs)) - len(pairs)
    return Outcomes(
        step_name(rows[-1]["step"]),
        groups,
        _subjects(pairs, are_wins),
        missing,
        starting_model(run),
    )


def _pairs(run: Run, step: int) -> list[Pair]:
    sides = [list(run.trajectories(each, "validation")) for each in (0, step)]
    is_numbered = all("problem" in each for side in sides for each in side)

    def keyed(side: list[Record]) -> Iterator[tuple[object, Record]]:
        seen: Counter[str] = Counter()
        for each in side:
            # Earlier releases kept a few episodes, without their problems' numbers.
            opening = repr([each["question"], each.get("seed"), each.get("transcript", [])[:1]])
            seen[opening] += 1
            yield each["problem"] if is_numbered else (opening, seen[opening]), each

    base, trained = (dict(keyed(side)) for side in sides)
    return [(each, trained[key]) for key, each in base.items() if key in trained]


def _grouped(pairs: Sequence[Pair], are_wins: bool) -> dict[str, list[Pair]]:
    rights = [(Sample.of(base).is_correct, Sample.of(last).is_correct) for base, last in pairs]
    records = [each for pair in pairs for each in pair]
    scores = [each["score"] for each in records]
    # Where scores have no top, or reach none, there is no right answer to fix or to break.
    is_bounded = (
        min(scores) >= 0 and max(scores) <= 1 and (any(map(any, rights)) or not any(scores))
    )
    if not are_wins and (is_bounded or any("correct" in each for each in records)):
        names = {
            (True, False): "Broken",
            (False, False): "Still wrong",
            (False, True): "Fixed",
            (True, True): "Still right",
        }
        kinds = [names[each] for each in rights]
        headings = list(names.values())
    else:
        headings = ["Lost", "Tied", "Won"] if are_wins else ["Worse", "Unchanged", "Better"]
        changes = (last["score"] - (LEVEL if are_wins else base["score"]) for base, last in pairs)
        kinds = [headings[(change >= 0) + (change > 0)] for change in changes]
    groups: dict[str, list[Pair]] = {heading: [] for heading in headings}
    for kind, pair in zip(kinds, pairs, strict=True):
        groups[kind].append(pair)
    return groups


def _subjects(pairs: Sequence[Pair], are_wins: bool) -> list[dict[str, str]]:
    """Return a row for each of the largest subjects, with the lowest score first."""
    by_subject: defaultdict[str, list[Pair]] = defaultdict(list)
    for pair in pairs:
        by_subject[pair[1].get("subject") or "(none)"].append(pair)
    largest = sorted(by_subject, key=lambda subject: -len(by_subject[subject]))[:MAX_SUBJECTS]
    rows = []
    for subject in largest if len(largest) > 1 else ():
        before, after = ([pair[side]["score"] for pair in by_subject[subject]] for side in (0, 1))
        if comparison := compare(None if are_wins else before, after):
            figures = table_row(comparison)
        else:  # One problem has no interval.
            figures = {"problems": "1"} | ({} if are_wins else {"before": f"{before[0]:.3f}"})
            figures["win rate" if are_wins else "after"] = f"{after[0]:.3f}"
        rows.append((sum(after) / len(after), subject, figures))
    return [{"subject": subject} | figures for _, subject, figures in sorted(rows)]


def _problem_view(pair: Pair, size: int) -> Record:
    """Return what the page shows of a problem, with about `size` characters for each part."""
    last = pair[1]
    gold = last["gold"] if isinstance(last.get("gold"), list | dict) else None
    prompts = [part["text"] for part in parts_of(last) if part["role"] == "prompt"]
    opening = last["turns"][0]["observation"] if last.get("turns") else ""
    return {
        "question": last["question"] or opening or "".join(prompts[:1]),
        "gold": ", ".join(last["answers"]) if gold is None else str(gold),
        "prompt": shortened_to({"text": "".join(prompts[:1])}, size)["text"],
        "episodes": [_episode_view(each, size) for each in pair],
    }


def _episode_view(record: Record, size: int) -> Record:
    parts = parts_of(record)[1:]
    output = next((part["text"] for part in reversed(parts) if part["role"] == "model"), "")
    last = (record.get("messages") or [{}])[-1]
    if last.get("role") == "assistant" and last["content"] and not last.get("tool_calls"):
        output = last["content"]  # It lacks the token that ended the turn.
    texts = {"parts": [] if record.get("turns") else parts, "turns": turns_of(record)}
    texts |= {key: record[key] for key in ("extra", "forfeit") if key in record}
    # The text itself shows a stray prefix, which the extracted answer may hide.
    answer = output if len(output) <= MAX_SHOWN_OUTPUT else record["extracted"] or output
    return record | shortened_to(texts, size) | {"answer": answer}


def parts_of(record: Record) -> list[Record]:
    """Return who wrote each piece of an episode. A large file keeps only its `messages`."""
    if "transcript" in record:
        return list(record["transcript"])
    messages = record.get("messages", [])
    first = next((at for at, it in enumerate(messages) if it["role"] == "assistant"), len(messages))
    parts = [{"role": "prompt", "text": "\n\n".join(each["content"] for each in messages[:first])}]
    for each in messages[first:]:
        calls = (call["function"] for call in each.get("tool_calls", ()))
        text = "\n".join([each["content"], *(f"{it['name']}({it['arguments']})" for it in calls)])
        parts.append({"role": "model" if each["role"] == "assistant" else "tool", "text": text})
    return parts


def turns_of(record: Record) -> list[Record]:
    return [turn | {"number": number} for number, turn in enumerate(record.get("turns", ()))]


def _named(label: str, step: int) -> str:
    return f'"{label}" ' + ("after its examples" if step == AFTER_EXAMPLES else f"at step {step}")


def between_runs(runs: Mapping[str, Run]) -> Iterator[str]:
    """Yield how each run's latest validation compares with the first's on the same problems."""
    firsts: dict[object, list[tuple[str, object, Record]]] = defaultdict(list)
    for label, run in runs.items():
        rows = validated(run.metrics.rows)
        if not rows or not rows[-1].get("validation", {}).get("scores"):
            continue
        row, config, held_out = rows[-1], run.config(), run.held_out()
        # A game's problems come from the seed.
        seed = config.eval.seed if config.environment or config.rollout else None
        problems = data_digest(held_out) if held_out else run.ledger.header.data
        # Win rates compare only if they are against the same model.
        start = (run.ledger.header.adapter or {}).get("initial")
        rival = (run.ledger.header.base, start) if is_win_rate(row) else None
        scoring = config.task, row["validation"].get("code"), rival
        earlier = firsts[problems, seed, len(row["validation"]["scores"])]
        if alike := next((each for each in earlier if each[1] == scoring), None):
            # Together, so that a forfeit scores the same in both.
            ours, theirs = (each["validation"] for each in validated([row, alike[2]]))
            comparison = compare(theirs["scores"], ours["scores"], copies=ours.get("copies", ()))
            names = _named(alike[0], alike[2]["step"]), _named(label, row["step"])
            if comparison:
                yield comparison.describe(*names) + " The scores are win rates." * bool(rival)
        else:
            if earlier:
                cause = "other code or another opponent" if rival else "other code"
                yield f'"{label}" is not compared with "{earlier[0][0]}", which {cause} scored.'
            earlier.append((label, scoring, row))
