"""An export's README: what it is, how it scored, and how to load and serve it."""

import json
import os
import re
import shlex
from collections.abc import Iterator
from pathlib import Path

from copes.chat.parsers.base import ANSWER_END
from copes.config.schema import Config
from copes.engines.server.options import HOPPER_WARNING, LOOPBACK, RECURRENT_SEQUENCES
from copes.envs.settings import QUESTION
from copes.runs.ancestry import starting_model
from copes.runs.folder import CONFIG, Run
from copes.runs.storage import Record
from copes.runs.validations import AFTER_EXAMPLES, caveats_of_row, is_win_rate, step_name, validated
from copes.runs.verdict import metric_differences, verdict
from copes.training.serving import (
    ADAPTER_NAME,
    GRAMMAR,
    TAGS_PLUGIN,
    TOOLS,
    export_command,
)
from copes.weights.adapter import Adapter
from copes.weights.checkpoint import Checkpoint
from copes.weights.peft_folder import WITHOUT_TOWERS
from copes.weights.tokenizer import TEMPLATE
from copes.weights.trained import peft_refuses

_CALL_FORMATS = {
    "tags": "<TOOL>arguments</TOOL>, answered in the same turn by <result>output</result>",
    "hermes": '<tool_call>{"name": "TOOL", "arguments": {"KEY": "value"}}</tool_call>',
    "qwen3.5": "<tool_call><function=TOOL><parameter=KEY>value</parameter></function></tool_call>",
    "glm": "<tool_call>TOOL<arg_key>KEY</arg_key><arg_value>value</arg_value></tool_call>",
}
_METHODS = {"es": "evolution strategies", "feedback": "token feedback", "grpo": "GRPO"}


def model_card(
    run: Run,
    step: int,
    model: str,
    folder: Path,
    adapter: Adapter | None,
    agent: Record | None = None,
    has_tokenizer: bool = True,
) -> str:
    """Return the README of an export: of the `adapter` alone, or else of a whole model."""
    config = run.config() if (run.folder / CONFIG).is_file() else None
    agent, folder = agent or run.agent() or {}, folder.absolute()
    serving, dtype = agent.get("serving"), (adapter or run.trainable()).dtype
    command = export_command(model, folder, adapter, dtype, config, serving)
    settings = run.ledger.header.settings
    method = _METHODS[settings["method"]]
    method += " and token feedback" * (settings["method"] == "es" and settings["feedback.enabled"])
    kind = (
        f"a LoRA adapter of rank {adapter.largest_rank} for"
        if adapter
        else "a whole model, trained from"
    )
    metadata = [f"library_name: {'peft' if adapter else 'transformers'}", "tags: [copes]"]
    if not os.path.isabs(model) and not os.path.exists(model):  # The hub refuses a folder here.
        metadata.append(f"base_model: {json.dumps(model)}")
    parts = [
        "\n".join(["---", *metadata, "pipeline_tag: text-generation", "---"]),
        "# Model card",
        f"This is {step_name(step)} of a CoPES run with {method}. It is {kind} this base:",
        _fenced(model),
        "## Validation",
        *_scores(run, step),
        "## Serving it",
        _fenced(shlex.join(command), "sh"),
        *_command_notes(command, adapter),
    ]
    if config and serving:
        request = _request(config, serving, folder)
        name = ADAPTER_NAME if adapter else str(folder)
        parts += _client_section(config, serving, request, name, folder)
        base = model if adapter else None
        parts += _loading_section(serving, request, folder, base, dtype, has_tokenizer)
        parts += _peft_notes(serving, adapter) if adapter else ()
    parts += _agent_sections(config, agent) if config else ()
    return "\n\n".join(parts) + "\n"


def _scores(run: Run, step: int) -> Iterator[str]:
    rows = validated(run.metrics.rows)
    if not rows:
        yield "The run was not validated."
        return
    table = ["| step | score | |", "| ---: | ---: | --- |"]
    for row in rows:
        notes = {"before training": row["step"] == 0, "this export": row["step"] == step}
        said = ", ".join(note for note, holds in notes.items() if holds)
        said = "; ".join(filter(None, (said, *caveats_of_row(row))))
        step_shown = "after the examples" if row["step"] == AFTER_EXAMPLES else row["step"]
        table.append(f"| {step_shown} | {row['validation_score']:.4g} | {said} |")
    count = rows[0].get("validation", {}).get("episodes")
    problems = f"{count:,} held-out problems" if count else "the held-out problems"
    score = "share of wins against step 0" if is_win_rate(rows[0]) else "mean"
    yield f"The score is the {score} over {problems}, with one greedy episode each."
    yield "\n".join(table)
    if all(row["step"] != step for row in rows):
        yield f"{step_name(step).capitalize()} itself was not validated."
    elif step:
        yield verdict(rows, step, starting_model(run))
        if metrics := metric_differences(rows, step):
            yield "The reward's metrics at step 0 and in this export, paired by problem:"
            # A reward may name a metric after anything, such as a part of the model's text.
            cells = [[re.sub(r"[^\w /.+,%-]", " ", it) for it in row.values()] for row in metrics]
            lines = [list(metrics[0]), ["---"] * len(metrics[0]), *cells]
            yield "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _command_notes(command: list[str], adapter: Adapter | None) -> Iterator[str]:
    if adapter:
        yield f"Requests get the adapter by asking for the model `{ADAPTER_NAME}`."
    if adapter and adapter.largest_rank > 1:
        yield f"**Use vLLM 0.33 or later**: {HOPPER_WARNING}."
    if adapter and adapter.dtype == "float32":
        yield (
            "The run computed in float32, which vLLM's LoRA kernels for GPUs do not take. There "
            "the command goes without `--dtype`, and rounding can change an answer that was close."
        )
    if adapter and adapter.towers:
        yield (
            f"The folder `{WITHOUT_TOWERS}` has the adapter without the factors of its other "
            "towers, which text never meets."
        )
    if command.count("--max-num-seqs") == 1 and str(RECURRENT_SEQUENCES) in command:
        yield "Each sequence holds a recurrent state. Raise `--max-num-seqs` as memory allows."
    if TAGS_PLUGIN in command:
        yield "The parser for tool calls comes with `copes`, so install that beside vLLM."


def _request(config: Config, serving: Record, folder: Path) -> list[str]:
    """Return the lines of Python that set `messages` and, if there are any, `tools`."""
    turns = {"system": config.agent.system * (not config.rollout), "user": config.agent.prompt}
    messages = [{"role": role, "content": text} for role, text in turns.items() if text]
    lines = [f"messages = {messages!r}  # Put the problem in its place."]
    if serving["tools"]:
        lines = ["import json", *lines, f"tools = json.load(open({str(folder / TOOLS)!r}))"]
    return lines


def _client_section(
    config: Config, serving: Record, request: list[str], name: str, folder: Path
) -> Iterator[str]:
    options = [f"model={name!r}", "messages=messages", *["tools=tools"] * bool(serving["tools"])]
    options += [f"stop={serving['stop']!r}"] * bool(serving["stop"])
    # An answer keeps its closing tag, and a game's context keeps any stop string.
    if serving["stop"] == [ANSWER_END] or (serving["task"] == "game" and config.agent.stop):
        options.append("extra_body={'include_stop_str_in_output': True}")
    if serving.get("grammar"):  # There are no stop strings then.
        request = [*request, f"grammar = open({str(folder / GRAMMAR)!r}).read()"]
        options.append("extra_body={'structured_outputs': {'structural_tag': grammar}}")
    lines = [
        "from openai import OpenAI",
        *request,
        f"client = OpenAI(base_url='http://{LOOPBACK}:8000/v1', api_key='none')",
        f"reply = client.chat.completions.create({', '.join(options)}).choices[0].message",
    ]
    limit = serving["generation"].get("max_new_tokens")
    length = f", and at most {limit:,} tokens long" if limit else ""
    yield f"As in validation, replies are greedy{length}. The base's sampling defaults are off."
    yield _fenced("\n".join(lines), "python")
    if serving["task"] in ("tools", "game"):
        answer = "each call's result" if serving["task"] == "tools" else "the next observation"
        yield f"Append the reply to `messages` unchanged, then {answer}, and ask again."
    if kept := config.agent.keep_turns:
        yield f"In training, the context held the first prompt and the latest {kept} turns."
    if "strftime_now" in (serving["template"] or ""):
        yield f"`{TEMPLATE}` gives the model the date that it gave in training, and not today's."
    if not serving["is_exact"]:
        yield (
            "**For this model, vLLM's chat route writes another prompt than training did.** Send "
            "the prompt's text, which is shown below, to `/v1/completions`."
        )


def _loading_section(
    serving: Record,
    request: list[str],
    folder: Path,
    base: str | None,
    dtype: str,
    has_tokenizer: bool,
) -> Iterator[str]:
    """`base` is the model over which the export is loaded, if it is an adapter."""
    auto, here = serving["auto_class"], repr(str(folder))
    lines = [
        f"from transformers import {auto}, AutoTokenizer{', GenerationConfig' * bool(base)}",
        *["from peft import PeftModel"] * bool(base),
        *request,
        f"tokenizer = AutoTokenizer.from_pretrained({here if has_tokenizer else repr(base)})",
    ]
    if serving["template"] and not has_tokenizer:
        lines.append(f"tokenizer.chat_template = open({str(folder / TEMPLATE)!r}).read()")
    lines.append(f"model = {auto}.from_pretrained({repr(base) if base else here}, dtype={dtype!r})")
    if base:
        lines.append(f"model.generation_config = GenerationConfig.from_pretrained({here})")
        lines.append(f"model = PeftModel.from_pretrained(model, {here})")
    tools = "tools=tools, " * bool(serving["tools"])
    stop = [*serving["closings"], *serving["stop"]]
    options = f", stop_strings={stop!r}, tokenizer=tokenizer" * bool(stop)
    if serving.get("grammar"):
        options = ", logits_processor=[xgrammar.contrib.hf.LogitsProcessor(grammar)]"
        lines.insert(1, "import xgrammar")
        lines += [
            "size, ends = model.config.get_text_config().vocab_size, "
            "model.generation_config.eos_token_id",
            "tokens = xgrammar.TokenizerInfo.from_huggingface(tokenizer, vocab_size=size, "
            "stop_token_ids=ends)",
            "grammar = xgrammar.GrammarCompiler(tokens).compile_structural_tag("
            f"open({str(folder / GRAMMAR)!r}).read())",
        ]
    lines += [
        f"prompt = tokenizer.apply_chat_template(messages, {tools}add_generation_prompt=True, "
        "return_tensors='pt')",
        f"written = model.generate(**prompt{options})[0, prompt['input_ids'].shape[1] :]",
        "reply = tokenizer.decode(written)",
    ]
    yield from ("## Loading it", _fenced("\n".join(lines), "python"))


def _peft_notes(serving: Record, adapter: Adapter) -> Iterator[str]:
    if serving["auto_class"] != "AutoModelForCausalLM":
        yield (
            "If the base also has a text-only class, each layer is stored under both classes' "
            "names. PEFT then warns of the keys that it does not need."
        )
    base = Checkpoint(Path(), {"model_type": serving["model_type"]}, {})
    layers = filter(None, (*adapter.layers, adapter.projection))
    if any(peft_refuses(layer.module, base) for layer in layers):
        yield (
            "**PEFT refuses this adapter**, since it lies on a Mamba layer's output projection. "
            "Serve it with vLLM, or export the whole model."
        )


def _agent_sections(config: Config, agent: Record) -> Iterator[str]:
    settings = config.agent
    yield "## The prompt"
    yield from (
        ("The system prompt:", _fenced(settings.system))
        if settings.system
        else ["There is no system prompt."]
    )
    if config.rollout:
        yield "The model was trained through an agent that brings its own prompts and tools."
    elif "prompt" in agent:
        yield f"The text before the model's first token, where `{QUESTION}` is the problem:"
        yield _fenced(agent["prompt"])
    else:
        yield from ("The user's turn:", _fenced(settings.prompt))
    if settings.schema:
        yield "## The answer's schema"
        yield (
            "In training and validation, decoding held the final answer to this JSON schema, so "
            f"**ask for it in every request**. `{GRAMMAR}` is the very grammar, as an xgrammar "
            "structural tag, and lets any reasoning and tool calls come first. Without those, "
            "another server can take the schema as its `response_format`."
        )
        yield _fenced(settings.schema, "json")
    if settings.stop:
        yield from ("These strings end a turn:", _fenced(json.dumps(settings.stop), "json"))
    if config.rollout and not agent:
        return
    yield "## Tools"
    # An earlier release kept only the tools' names.
    names = [tool.rpartition(":")[2] for tool in (*settings.tools, *config.mcp)]
    if tools := agent.get("tools", names):
        yield _fenced(json.dumps(tools, indent=2, ensure_ascii=False), "json")
    elif not config.rollout:
        yield "The model had no tools to call." if agent else "The run's config names no tools."
        return
    dialect = agent.get("dialect", settings.dialect)
    if dialect in _CALL_FORMATS:
        yield from (f"Calls are in the `{dialect}` format:", _fenced(_CALL_FORMATS[dialect]))
    else:
        yield "Calls are in the format of the model's chat template."


def _fenced(text: str, language: str = "text") -> str:
    """Return a code block that no backticks in the user's text can end."""
    fence = "`" * max([3, *(len(run) + 1 for run in re.findall("`+", text))])
    return f"{fence}{language}\n{text}\n{fence}"
