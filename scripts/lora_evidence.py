"""What the members' kernel compiles to, without a GPU: python scripts/lora_evidence.py

Compiles it for the layers of Qwen3-0.6B, and counts the multiplications in the machine code of a
decode step with 128 members. Exits with status 1 if they are more than twice those that the terms
need, or if a register spills. The counts are of instructions, and nothing is timed.
"""

import re
import subprocess
import sys
import tempfile
from typing import Any

import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from copes.kernels import lora_triton

# The inputs and the parts' widths of each linear layer in a block.
BLOCK = ((1024, (2048, 1024, 1024)), (2048, (1024,)), (1024, (3072, 3072)), (3072, (1024,)))
BLOCKS, MEMBERS, WARP = 28, 128, 32
# A T4 has no bfloat16.
TARGETS = {75: "fp16", 90: "bf16"}
MAX_RATIO = 2


def compile_kernel(
    capability: int, dtype: str, inputs: int, widths: tuple[int, ...], lora_rank: int
) -> Any:
    constants = lora_triton.constants(inputs, widths, lora_rank)
    kinds = [*[f"*{dtype}"] * 4, *["*i32"] * 3, "i32", "i32"]
    signature = dict(zip(lora_triton.add_terms.arg_names, kinds, strict=False))
    # Triton finds this by itself at a launch: torch's addresses and these strides are aligned.
    aligned = {(index,): [["tt.divisibility", 16]] for index in range(len(kinds))}
    signature |= dict.fromkeys(constants, "constexpr")
    source = ASTSource(lora_triton.add_terms, signature, constants, aligned)
    target = GPUTarget("cuda", capability, WARP)
    return triton.compile(source, target, {"num_warps": lora_triton.NUM_WARPS})


def dump(kernel: Any, option: str) -> str:
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(kernel.asm["cubin"])
        file.flush()
        command = [triton.knobs.nvidia.cuobjdump.path, option, file.name]
        folder = triton.knobs.nvidia.nvdisasm.path.rpartition("/")[0]
        return subprocess.check_output(command, text=True, env={"PATH": folder})


def multiplications(kernel: Any) -> int:
    """Return how many a thread issues at most. The code must have no loop."""
    code = re.findall(r"/\*([0-9a-f]{4,})\*/\s+(?:@\S+ )?(\S+)([^;]*);", dump(kernel, "-sass"))
    for address, operation, operands in code:
        target = re.search(r"0x([0-9a-f]+)", operands) if operation.startswith("BRA") else None
        if target and int(target[1], 16) < int(address, 16):
            sys.exit("failed: the kernel has a loop, so its instructions cannot be counted")
    costs = {"FFMA": 1, "FMUL": 1, "HMUL2": 2, "HFMA2": 2}
    # With two zero factors, HFMA2 is how ptxas loads a constant.
    real = (each for _, each, operands in code if "-RZ, RZ" not in operands)
    return sum(costs.get(operation.partition(".")[0], 0) for operation in real)


def main() -> None:
    needed = BLOCKS * MEMBERS * sum(len(widths) * size + sum(widths) for size, widths in BLOCK)
    print(f"{MEMBERS} members of rank 1 need {needed:,} multiply-adds for a decode step.\n")
    print("| target | issued | against those needed | registers | stack and spills |")
    print("| --- " * 5 + "|")
    faults = []
    for capability, dtype in TARGETS.items():
        issued, registers, spills = 0, 0, 0
        for inputs, widths in BLOCK:
            kernel = compile_kernel(capability, dtype, inputs, widths, lora_rank=1)
            threads = BLOCKS * MEMBERS * len(widths) * lora_triton.NUM_WARPS * WARP
            issued += threads * multiplications(kernel)
            usage = dict(re.findall(r"(\w+):(\d+)", dump(kernel, "-res-usage")))
            registers = max(registers, int(usage["REG"]))
            spills += int(usage["STACK"]) + int(usage["LOCAL"])
        print(
            f"| sm_{capability} | {issued:,} | {issued / needed:.2f} | {registers} | {spills} B |"
        )
        # Fewer than are needed would mean that the count misses some instruction.
        if spills or not needed <= issued <= MAX_RATIO * needed:
            faults.append(f"sm_{capability}")
    if faults:
        sys.exit(f"failed: {', '.join(faults)}")


if __name__ == "__main__":
    main()
