"""What this machine's arithmetic and memory allow, on torch's threads: python -m benchmarks.limits

It compiles a loop of multiply-adds with `cc`.
"""

import ctypes
import subprocess
import tempfile
import timeit
from concurrent.futures import ThreadPoolExecutor

import torch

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


def main() -> None:
    source, target = torch.ones(2, 2**26)
    read = source.nbytes / min(timeit.repeat(source.sum, number=1))
    copied = source.nbytes / min(timeit.repeat(lambda: target.copy_(source), number=1))
    print(
        f"{torch.get_num_threads()} threads: {peak_flops() / 1e9:.0f} GFLOP/s in float32; "
        f"memory is read at {read / 1e9:.1f} GB/s and copied at {copied / 1e9:.1f} GB/s"
    )


if __name__ == "__main__":
    main()
