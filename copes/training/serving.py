"""What has to travel with an export, so that it behaves as it did in validation."""

import json
import logging
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from copes.chat.codec import TurnEnd, find_turn_end
from copes.chat.served import Task, served_template
from copes.chat.template import inline_refs
from copes.config.schema import Config
from copes.data.example import Example
from copes.engines.server.options import LOOPBACK, lora_options, model_options
from copes.engines.server.requests import MAX_STOP_STRINGS
from copes.engines.tokenizer import end_tokens
from copes.envs.agent import Prompter
from copes.errors import UserError
from copes.redaction import REDACTED
from copes.runs.folder import Run
from copes.runs.storage import Record
from copes.utils.hardware import visible_gpus
from copes.weights.adapter import Adapter
from copes.weights.checkpoint import Checkpoint
from copes.weights.peft_folder import WITHOUT_TOWERS
from copes.weights.tokenizer import (
    GENERATION_CONFIG,
    TEMPLATE,
    load_tokenizer,
    read_files,
    with_files,
)
from copes.weights.trainable import Trainable

ADAPTER_NAME = "trained"
TOOLS = "tools.json"
GRAMMAR = "grammar.json"
TAGS_PLUGIN = "copes.chat.vllm_parser"

_PARSERS = {"tags": "copes_tags", "hermes": "hermes", "qwen3.5": "qwen3_xml", "glm": "glm45"}
# Of the user's `[vllm]` arguments, these suit our worker alone.
_FOR_TRAINING = ("additional_config", "speculative_config", "disable_log_stats")

log = logging.getLogger(__name__)


def describe_agent(prompter: Prompter, config: Config, examples: Iterable[Example]) -> Record:
    """Return what an export needs of the agent. An export never runs the user's code."""
    tools = [
        {"name": tool.name, "description": tool.description, "parameters": tool.parameters}
        for tool in prompter.schemas
    ]
    settings = prompter.settings
    prompt = prompter.dialect.prompt(settings.system, [("user", settings.prompt)])
    agent = {"dialect": prompter.dialect.name, "tools": tools, "prompt": prompt}
    has_tools = any(each.structure and each.parts.tools for each in examples)
    return agent | {"serving": _describe_serving(prompter, config, has_tools)}


def agent_of(run: Run, config: Config | None, model: str, trainable: Trainable) -> Record:
    """Return the run's record of its agent. Where that lacks `serving`, the base supplies it."""
    agent = run.agent() or {}
    if "serving" in agent:
        return agent
    try:
        if config is None:
            raise UserError(f"{run.folder} has lost its config")
        tools = [SimpleNamespace(**tool) for tool in agent.get("tools", ())]
        prompter = Prompter(with_files(model, trainable.tokenizer_files), config.agent, tools)
        moved = config.model_copy(update={"model": model})
        return agent | {"serving": _describe_serving(prompter, moved, False)}
    except UserError as error:
        log.warning("the export lacks the run's chat template and stop tokens, since %s", error)
        return agent


def _describe_serving(prompter: Prompter, config: Config, rows_have_tools: bool) -> Record:
    from transformers.models.auto.modeling_auto import MODEL_FOR_IMAGE_TEXT_TO_TEXT_MAPPING_NAMES

    settings, codec, template = prompter.settings, prompter.codec, prompter.template
    base, dialect, tokenizer = (
        Checkpoint.without_weights(config.model),
        prompter.dialect,
        codec.tokenizer,
    )
    task: Task = "game" if config.environment else "question"
    if prompter.schemas or rows_have_tools or settings.tools or config.mcp:
        task = "tools"
    if config.rollout:
        task = "agent"
    has_tools = task in ("tools", "agent")
    # As in training, types that a schema refers to are spelled out unless the prompt shows them.
    shows_references = "$defs" in dialect.prompt("", [("user", "?")])
    tools = [
        {
            "type": "function",
            "function": {
                "name": tool.name,
                "description": tool.description,
                "parameters": tool.parameters if shows_references else inline_refs(tool.parameters),
            },
        }
        for tool in prompter.schemas
    ]
    source, is_exact = served_template(
        *(codec, template, dialect, task, tools),
        *(settings.system, settings.thinking, settings.describe_tools),
    )
    tool_turns = has_tools and dialect.name != "tags"
    turn_end = find_turn_end(template, codec, tool_turns) if template else TurnEnd()
    closings = {f"</{tool.name}>" for tool in prompter.schemas} & {*dialect.stop}
    stop = [*turn_end.stop, *(settings.stop or ())]
    # A server takes few stop strings. The dialect's mostly guard against results that are made up.
    stop += [each for each in dialect.stop if each not in closings][
        : max(0, MAX_STOP_STRINGS - len(stop))
    ]
    context = base.context_within(config.context_length)
    limit = settings.max_turn_tokens or settings.max_tokens
    generation = {
        "do_sample": False,
        "repetition_penalty": 1.0,
        "eos_token_id": sorted({*end_tokens(tokenizer.name_or_path, tokenizer), *turn_end.tokens}),
        "bos_token_id": tokenizer.bos_token_id,
        "pad_token_id": tokenizer.pad_token_id,
        "max_new_tokens" if limit else "max_length": limit or context,
    }
    kind = base.config.get("model_type")
    has_towers = kind in MODEL_FOR_IMAGE_TEXT_TO_TEXT_MAPPING_NAMES
    return {
        "task": task,
        "template": source,
        # vLLM writes gpt-oss's prompts by rules of its own, whatever the template.
        "is_exact": is_exact and kind != "gpt_oss",
        "tools": tools,
        "parser": _PARSERS[dialect.name] if has_tools else None,
        "closings": sorted(closings),
        "stop": [] if settings.schema else stop,
        "grammar": prompter.grammar(dialect.prompt("", [("user", "?")])),
        "generation": {key: value for key, value in generation.items() if value is not None},
        "context": context,
        "model_type": kind,
        "model_options": model_options(base.config),
        "auto_class": "AutoModelForImageTextToText" if has_towers else "AutoModelForCausalLM",
    }


def serving_files(serving: Record) -> dict[str, bytes]:
    """Return the files that replace the base's sampling defaults, stop tokens and template."""
    texts = {GENERATION_CONFIG: json.dumps(serving["generation"], indent=2) + "\n"}
    if serving["template"]:
        texts[TEMPLATE] = serving["template"]
    if serving["tools"]:
        texts[TOOLS] = json.dumps(serving["tools"], indent=2) + "\n"
    if serving.get("grammar"):
        texts[GRAMMAR] = serving["grammar"] + "\n"
    return {name: text.encode(errors="replace") for name, text in texts.items()}


def tokenizer_files(model: str, adapter: Adapter) -> dict[str, bytes]:
    """Return the tokenizer for an adapter's folder, or nothing if the base is no longer here."""
    with suppress(UserError), tempfile.TemporaryDirectory() as folder:
        load_tokenizer(with_files(model, adapter.tokenizer_files)).save_pretrained(folder)
        return read_files(Path(folder))
    return {}


def export_command(
    model: str,
    folder: Path,
    adapter: Adapter | None,
    dtype: str,
    config: Config | None,
    serving: Record | None,
) -> list[str]:
    """Return the command that serves an export: the `adapter` over `model`, or a whole model."""
    here = folder.absolute()
    words = ["vllm", "serve", model if adapter else str(here)]
    # vLLM's LoRA kernels for GPUs do not take float32.
    if not (adapter and dtype == "float32" and visible_gpus()):
        words += ["--dtype", dtype]
    if adapter:
        layers = filter(None, (*adapter.layers, adapter.projection))
        words += lora_options(adapter.largest_rank, (layer.module for layer in layers))
        served = here / WITHOUT_TOWERS if adapter.towers else here
        words += ["--lora-modules", f"{ADAPTER_NAME}={served}"]
    if serving is None:
        words += ["--generation-config", "vllm"]
    else:
        words += ["--max-model-len", str(serving["context"]), *serving["model_options"]]
        words += ["--generation-config", str(here)] if adapter else []
        words += _chat_options(serving, here, adapter)
    # vLLM does not read do_sample, and transformers does not save a config with this temperature.
    words += ["--override-generation-config", json.dumps({"temperature": 0})]
    if config:
        ranks = (
            {"tensor_parallel_size": config.tensor_parallel} if config.tensor_parallel > 1 else {}
        )
        words += _as_options({**config.vllm, **ranks})
    return [*words, "--host", LOOPBACK]


def _chat_options(serving: Record, here: Path, adapter: Adapter | None) -> Iterator[str]:
    if adapter and adapter.tokenizer_files:
        yield from ("--tokenizer", str(here))
    # For some models, vLLM's own tokenizer would write the prompt without the template.
    if "--tokenizer-mode" not in serving["model_options"]:
        yield from ("--tokenizer-mode", "hf")
    if serving["template"]:
        yield from ("--chat-template", str(here / TEMPLATE))
        yield from ("--chat-template-content-format", "string")
    if parser := serving["parser"]:
        yield from ("--tool-parser-plugin", TAGS_PLUGIN) if parser == _PARSERS["tags"] else ()
        yield from ("--enable-auto-tool-choice", "--tool-call-parser", parser)


def _as_options(arguments: Mapping[str, Any]) -> Iterator[str]:
    """Yield engine arguments as a command's options, without any that holds a secret."""
    for name, value in arguments.items():
        if name in _FOR_TRAINING or value is None or REDACTED in str(value):
            continue
        yield f"--{'no-' * (value is False)}{name.replace('_', '-')}"
        values = () if isinstance(value, bool) else value if isinstance(value, list) else [value]
        yield from (each if isinstance(each, str) else json.dumps(each) for each in values)
