"""Tiny random checkpoints, laid out as the real ones of each architecture are."""

import json
from importlib import metadata
from pathlib import Path

import torch
import transformers
from safetensors.torch import load_file, save_file
from tokenizers import pre_tokenizers

ARCHITECTURES = ("gpt2", "qwen2", "qwen3", "llama", "qwen3_moe", "qwen3_5")
CONTEXT_LENGTH = 4096
# Not a multiple of 64, so that vLLM pads the embedding.
VOCABULARY = 300

_TEMPLATES = {
    "qwen2": "qwen2_5",
    "qwen3": "qwen3",
    "llama": "llama3_1",
    "qwen3_moe": "qwen3",
    "qwen3_5": "qwen3_5_think",
}
# As in GPT-2, "><" runs past a closing tag, so that a stop string can end inside a token.
_MERGES = [(">", "<"), ("Ġ", "t"), ("h", "e"), ("Ġt", "he"), ("i", "n"), ("Ċ", "Ċ")]
_QWEN_SPECIAL = [
    *("<|im_end|>", "<|endoftext|>", "<|im_start|>"),
    *("<|vision_start|>", "<|vision_end|>", "<|image_pad|>", "<|video_pad|>"),
]
_QWEN_PLAIN = ["<tool_call>", "</tool_call>"]
_QWEN3_PLAIN = [*_QWEN_PLAIN, "<tool_response>", "</tool_response>", "<think>", "</think>"]
_LLAMA_SPECIAL = [
    *("<|eot_id|>", "<|begin_of_text|>", "<|end_of_text|>", "<|eom_id|>"),
    *("<|start_header_id|>", "<|end_header_id|>", "<|python_tag|>"),
]
_DECODER = {
    "vocab_size": VOCABULARY,
    "hidden_size": 128,
    "intermediate_size": 192,
    "num_hidden_layers": 2,
    "num_attention_heads": 4,
    "num_key_value_heads": 2,
    "max_position_embeddings": CONTEXT_LENGTH,
}


def build(architecture, folder, dtype="float32", *, seed=0, sharded=None) -> Path:
    """Write a model and its tokenizer to `folder`. All but GPT-2 are sharded by default."""
    folder = Path(folder)
    dtype = getattr(torch, dtype) if isinstance(dtype, str) else dtype
    tokenizer = build_tokenizer(architecture)
    tokenizer.save_pretrained(folder)
    transformers.logging.disable_progress_bar()
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        model = _model(architecture, tokenizer)
        _randomise(model)
        model.to(dtype).save_pretrained(folder)
        tensors = _as_published(architecture, load_file(folder / "model.safetensors"), dtype)
    (folder / "model.safetensors").unlink()
    _save(tensors, folder, architecture != "gpt2" if sharded is None else sharded)
    return folder


def build_decoder(kind, folder, **options) -> Path:
    """Write any of transformers' plain decoders, with GPT-2's tokenizer."""
    build_tokenizer("gpt2").save_pretrained(folder)
    config = transformers.AutoConfig.for_model(kind, **_DECODER | options)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        model = transformers.AutoModelForCausalLM.from_config(config)
        _randomise(model)
    model.save_pretrained(folder)
    return Path(folder)


def chat_template(name) -> str:
    """One of the real templates that trl ships, read without importing trl."""
    path = metadata.distribution("trl").locate_file(f"trl/chat_templates/{name}.jinja")
    return Path(path).read_text(encoding="utf-8")


def build_tokenizer(architecture):
    """Byte-level, so it encodes any text. The first special token ends a turn."""
    pieces = sorted(pre_tokenizers.ByteLevel.alphabet()) + ["".join(pair) for pair in _MERGES]
    special = {"gpt2": ["<|endoftext|>"], "llama": _LLAMA_SPECIAL}.get(architecture, _QWEN_SPECIAL)
    vocabulary = {piece: index for index, piece in enumerate(pieces + special)}
    qwen = architecture.startswith("qwen")
    tokenizer = (transformers.Qwen2Tokenizer if qwen else transformers.GPT2Tokenizer)(
        vocab=vocabulary,
        merges=_MERGES,
        eos_token=special[0],
        bos_token={"gpt2": special[0], "llama": "<|begin_of_text|>"}.get(architecture),
        unk_token=None,
        extra_special_tokens=special[1:],
        model_max_length=CONTEXT_LENGTH,
    )
    if qwen:
        tokenizer.add_tokens(_QWEN_PLAIN if architecture == "qwen2" else _QWEN3_PLAIN)
    if architecture in _TEMPLATES:
        tokenizer.chat_template = chat_template(_TEMPLATES[architecture])
    return tokenizer


def _model(architecture, tokenizer):
    ends = {"bos_token_id": tokenizer.bos_token_id, "eos_token_id": tokenizer.eos_token_id}
    if architecture == "qwen3_5":
        return transformers.Qwen3_5ForConditionalGeneration(_qwen3_5_config(tokenizer, ends))
    sizes = {
        "gpt2": {
            "vocab_size": VOCABULARY,
            "n_embd": 64,
            "n_layer": 2,
            "n_head": 2,
            "n_positions": CONTEXT_LENGTH,
        },
        "qwen2": _DECODER | {"tie_word_embeddings": True},
        "qwen3": _DECODER | {"head_dim": 32, "tie_word_embeddings": True},
        "llama": _DECODER,
        # More than ten experts, so that sorting their names as text would misplace them.
        "qwen3_moe": _DECODER
        | {
            "head_dim": 32,
            "num_experts": 12,
            "num_experts_per_tok": 2,
            "moe_intermediate_size": 64,
        },
    }[architecture]
    config = transformers.AutoConfig.for_model(architecture, **sizes, **ends)
    return transformers.AutoModelForCausalLM.from_config(config)


def _qwen3_5_config(tokenizer, ends):
    text = _DECODER | {
        "hidden_size": 256,
        "head_dim": 128,
        "layer_types": ["linear_attention", "full_attention"],
        "linear_num_key_heads": 2,
        "linear_num_value_heads": 4,
        "mtp_num_hidden_layers": 1,
        "tie_word_embeddings": True,
        "rope_parameters": {
            "rope_type": "default",
            "rope_theta": 1e7,
            "partial_rotary_factor": 0.25,
            "mrope_interleaved": True,
            "mrope_section": [6, 5, 5],
        },
    }
    vision = {
        "depth": 1,
        "hidden_size": 32,
        "intermediate_size": 32,
        "num_heads": 2,
        "out_hidden_size": 256,
        "num_position_embeddings": 16,
    }
    token = tokenizer.convert_tokens_to_ids
    return transformers.Qwen3_5Config(
        text_config=text | ends,
        vision_config=vision,
        tie_word_embeddings=True,
        image_token_id=token("<|image_pad|>"),
        video_token_id=token("<|video_pad|>"),
        vision_start_token_id=token("<|vision_start|>"),
        vision_end_token_id=token("<|vision_end|>"),
    )


@torch.no_grad()
def _randomise(model):
    """No two tensors alike, and layers strong enough that the output depends on the context."""
    for name, parameter in model.named_parameters():
        if parameter.ndim == 1:
            parameter.add_(torch.randn_like(parameter), alpha=0.05)
        else:
            parameter.normal_(std=0.3 if "conv1d" in name else 0.1)


def _as_published(architecture, tensors, dtype):
    if architecture == "gpt2":
        tensors = {name.removeprefix("transformer."): value for name, value in tensors.items()}
        tensors["h.0.attn.bias"] = torch.ones(1, 1, 8, 8).tril()
    if architecture == "qwen3_5":
        layer = "model.language_model.layers.1."
        shapes = {
            name.replace(layer, "mtp.layers.0."): value.shape
            for name, value in tensors.items()
            if name.startswith(layer)
        }
        norms = ("norm", "pre_fc_norm_embedding", "pre_fc_norm_hidden")
        shapes |= {f"mtp.{norm}.weight": (256,) for norm in norms} | {"mtp.fc.weight": (256, 512)}
        tensors |= {name: (0.1 * torch.randn(shapes[name])).to(dtype) for name in sorted(shapes)}
        tensors |= {name: tensors[name].float() for name in tensors if name.endswith("A_log")}
    return tensors


def _save(tensors, folder, sharded):
    names = sorted(tensors)
    shards = {"model.safetensors": names}
    if sharded:
        shards = {f"model-0000{part + 1}-of-00003.safetensors": names[part::3] for part in range(3)}
        index = {
            "metadata": {"total_size": sum(tensor.nbytes for tensor in tensors.values())},
            "weight_map": {name: shard for shard, held in shards.items() for name in held},
        }
        (folder / "model.safetensors.index.json").write_text(json.dumps(index))
    for shard, held in shards.items():
        save_file({name: tensors[name] for name in held}, folder / shard, {"format": "pt"})
