"""Tokens a second on SmolLM2, beside llama.cpp and vLLM's CPU build.

    python -m benchmarks.engine [--peers llama.cpp vllm] [--dtypes float32 bfloat16]

All episodes run at once. Their prompts are random tokens, so no prefix is shared, and drafts are
off. llama.cpp needs `llama-batched-bench` on the PATH, and `pip install gguf`. The arithmetic
limit is that of a loop of multiply-adds, which is compiled with `cc`.
"""

import argparse
import ctypes
import json
import random
import subprocess
import tempfile
import time
import timeit
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import torch

from copes.engines import start_engine
from copes.engines.protocol import EngineName, EngineSpec, Request
from copes.weights.checkpoint import Checkpoint
from copes.weights.trainable import ModelWeights
from copes.weights.trained import read_base, trained_layout
from tests.support.engines import generate

MODEL = "HuggingFaceTB/SmolLM2-135M-Instruct"
# Twelve independent sums keep the multipliers busy, and fit in the registers of any path.
SOURCE = """
#if defined(__AVX512F__)
typedef float Floats __attribute__((vector_size(64)));
#elif defined(__AVX__)
typedef float Floats __attribute__((vector_size(32)));
#else
typedef float Floats __attribute__((vector_size(16)));
#endif
#define EACH(f) f(0) f(1) f(2) f(3) f(4) f(5) f(6) f(7) f(8) f(9) f(10) f(11)
#define START(i) Floats sum##i = factor + i;
#define STEP(i) sum##i += sum##i * factor;
#define TOTAL(i) + sum##i
volatile Floats kept;
long operations(long rounds) {
  const Floats factor = kept * 0;
  EACH(START)
  for (long i = 0; i < rounds; ++i) { EACH(STEP) }
  kept = EACH(TOTAL);
  return rounds * 12 * 2 * (sizeof(Floats) / sizeof(float));
}
"""
ROUNDS = 50_000_000


def peak_flops() -> float:
    """Return the float32 operations a second of a loop that touches no memory."""
    threads = torch.get_num_threads()
    with tempfile.TemporaryDirectory() as folder:
        command = ["cc", "-O2", "-march=native", "-ffp-contract=fast", "-shared", "-fPIC", "-xc"]
        subprocess.run([*command, "-", f"-o{folder}/loop.so"], input=SOURCE.encode(), check=True)
        loop = ctypes.CDLL(f"{folder}/loop.so").operations
    loop.argtypes, loop.restype = [ctypes.c_long], ctypes.c_long
    with ThreadPoolExecutor(threads) as pool:
        times = timeit.repeat(lambda: list(pool.map(loop, [ROUNDS] * threads)), number=1)
    return float(loop(1) * ROUNDS * threads / min(times))


def time_engine(name: EngineName, dtype: str, options: argparse.Namespace) -> float:
    checkpoint, draw = Checkpoint.open(MODEL), random.Random(0)
    layout = trained_layout(checkpoint, (), (), dtype)
    length = max(options.prompt + options.output, 512)
    spec = EngineSpec(name, MODEL, ModelWeights(layout), dtype, length, device="cpu", drafts=False)
    vocabulary = range(checkpoint.setting("vocab_size"))
    requests = [
        Request(tuple(draw.choices(vocabulary, k=options.prompt)), options.output)
        for _ in range(options.episodes)
    ]
    with closing(start_engine(spec)) as engine:
        generate(engine, [Request((1, 2), 2)] * options.episodes)
        start = time.perf_counter()
        completions, _ = generate(engine, requests)
        seconds = time.perf_counter() - start
    assert all(len(each.tokens) == options.output for each in completions)
    return seconds


def write_gguf(path: str, dtype: str) -> None:
    """Write the weights for timing only: with no tokenizer, and with rotary pairs left unsorted."""
    import gguf

    checkpoint = Checkpoint.open(MODEL)
    setting, writer = checkpoint.setting, gguf.GGUFWriter(path, "llama")
    writer.add_tokenizer_model("none")
    writer.add_vocab_size(setting("vocab_size"))
    writer.add_context_length(setting("max_position_embeddings"))
    writer.add_block_count(setting("num_hidden_layers"))
    writer.add_embedding_length(setting("hidden_size"))
    writer.add_feed_forward_length(setting("intermediate_size"))
    writer.add_head_count(setting("num_attention_heads"))
    writer.add_head_count_kv(setting("num_key_value_heads"))
    writer.add_layer_norm_rms_eps(setting("rms_norm_eps"))
    names = gguf.get_tensor_name_map(gguf.MODEL_ARCH.LLAMA, setting("num_hidden_layers"))
    kinds = gguf.GGMLQuantizationType
    for name, tensor in read_base(checkpoint, trained_layout(checkpoint)).items():
        kind = kinds.BF16 if dtype == "bfloat16" and tensor.dim() == 2 else kinds.F32
        values = gguf.quantize(tensor.float().numpy(), kind)
        writer.add_tensor(names.get_name(name, [".weight"]), values, raw_dtype=kind)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


def time_llama_cpp(dtype: str, options: argparse.Namespace) -> float:
    """Its own benchmark samples no tokens, and keeps its default cache in 16 bits."""
    with tempfile.NamedTemporaryFile(suffix=".gguf") as file:
        write_gguf(file.name, dtype)
        flags = {
            "--model": file.name,
            "--threads": torch.get_num_threads(),
            "--ctx-size": options.episodes * max(options.prompt + options.output, 256),
            "--output-format": "jsonl",
            "-npl": options.episodes,
            "-npp": options.prompt,
            # The prompt's pass gives the first token.
            "-ntg": options.output - 1,
        }
        command = ["llama-batched-bench", *(str(word) for pair in flags.items() for word in pair)]
        done = subprocess.run(
            [*command, *options.llama_flags.split()], capture_output=True, text=True
        )
    if done.returncode:
        raise SystemExit(f"llama-batched-bench failed:\n{done.stderr}")
    (row,) = (line for line in done.stdout.splitlines() if line.startswith("{"))
    return float(json.loads(row)["t"])


def operations(options: argparse.Namespace) -> int:
    """Count the linear layers' multiplications and additions. Only scored rows need the head."""
    matrices = [each for each in Checkpoint.open(MODEL).specs.values() if len(each.shape) == 2]
    head = max(each.size for each in matrices)
    layers = sum(each.size for each in matrices) - head
    rows = options.prompt + options.output - 1
    return int(2 * options.episodes * (rows * layers + options.output * head))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    dtypes = ["float32", "bfloat16"]
    parser.add_argument("--peers", nargs="*", choices=["llama.cpp", "vllm"], default=["llama.cpp"])
    parser.add_argument("--dtypes", nargs="+", choices=dtypes, default=dtypes)
    parser.add_argument("--episodes", type=int, default=64)
    parser.add_argument("--prompt", type=int, default=32, help="tokens in each prompt")
    parser.add_argument("--output", type=int, default=32, help="tokens that each episode writes")
    parser.add_argument("--llama-flags", default="", help="more flags for llama-batched-bench")
    options = parser.parse_args()
    tokens = options.episodes * options.output

    print("| engine | dtype | seconds | generated tokens a second | time against CoPES |")
    print("| --- " * 5 + "|")
    for dtype in options.dtypes:
        ours = None
        for name in ["transformers", *options.peers]:
            is_llama = name == "llama.cpp"
            seconds = (
                time_llama_cpp(dtype, options) if is_llama else time_engine(name, dtype, options)
            )
            ours = ours or seconds
            print(
                f"| {name} | {dtype} | {seconds:.2f} | {tokens / seconds:.0f} "
                f"| {seconds / ours:.2f} |",
                flush=True,
            )
    limit = tokens * peak_flops() / operations(options)
    print(
        f"\nOn {torch.get_num_threads()} threads, float32 arithmetic allows {limit:.0f} a second."
    )


if __name__ == "__main__":
    main()
