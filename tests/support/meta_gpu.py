"""A program that starts vLLM's CUDA build as far as it goes without a GPU, and says what it found.

The engine's config, the model, its loader, the LoRA layers and the cache's plan are vLLM's own.
The GPU's properties and the compiled modules are stand-ins, and weights are on the meta device.
It reads pickled GPUs and specs from its first argument, and writes JSON to its second.
"""

import inspect
import json
import os
import pickle
import sys
from contextlib import ExitStack, nullcontext
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import MagicMock, patch

import torch

COMPILED = (
    *("vllm._C_stable_libtorch", "vllm._moe_C_stable_libtorch"),
    *("vllm.vllm_flash_attn._vllm_fa2_C", "vllm.vllm_flash_attn._vllm_fa3_C"),
    # It names every compiled operator as it is imported, and nothing is compiled here.
    "vllm.compilation.passes.pass_manager",
)
# The compiled operators that are looked up while a model is built.
OPERATORS = (
    *("cutlass_scaled_mm_supports_fp8", "cutlass_scaled_mm_supports_block_fp8"),
    *("cutlass_group_gemm_supported", "silu_and_mul", "gelu_new"),
)
# Later releases size the cache from what is free after the warm-up, which takes a GPU.
PLANNED = "0.32.0"
CARD = SimpleNamespace(name="stand-in", multi_processor_count=40)


def insert_card(capability, memory):
    CARD.major, CARD.minor = divmod(capability, 10)
    CARD.total_memory = memory


def pretend():
    """Have vLLM take its CUDA platform, on the GPU that `CARD` describes."""
    # Without this, vLLM takes Triton for broken when it finds no driver.
    os.environ["CUDA_VISIBLE_DEVICES"] = ""
    os.environ["TRITON_INTERPRET"] = "1"
    sys.modules.update({name: MagicMock(__spec__=None) for name in COMPILED})
    for name in OPERATORS:
        setattr(torch.ops._C, name, MagicMock(return_value=False))
    torch.cuda.get_device_properties = lambda device=None: CARD
    torch.cuda.get_device_capability = lambda device=None: (CARD.major, CARD.minor)
    torch.cuda.current_device = lambda: 0
    torch.cuda.Stream = torch.cuda.Event = MagicMock
    torch.accelerator.empty_cache = lambda: None
    torch.accelerator.max_memory_allocated = lambda: 0

    import vllm.platforms
    from vllm.platforms.cuda import DeviceCapability, NonNvmlCudaPlatform

    class Platform(NonNvmlCudaPlatform):
        is_pin_memory_available = classmethod(lambda cls: False)
        device_count = classmethod(lambda cls: 1)
        current_device = classmethod(lambda cls: "meta")

        @classmethod
        def get_device_capability(cls, device_id=0):
            return DeviceCapability(CARD.major, CARD.minor)

    vllm.platforms.current_platform = Platform()

    from vllm.distributed import parallel_state
    from vllm.model_executor.models import registry

    # Another process would not see the stand-ins.
    registry._run_in_subprocess = lambda function: function()
    alone = MagicMock(world_size=1, rank=0, rank_in_group=0, is_first_rank=True, is_last_rank=True)
    for group in ("_WORLD", "_TP", "_PP", "_DP", "_EP", "_ETP", "_PCP", "_DCP"):
        setattr(parallel_state, group, alone)


def start(spec):
    from vllm import EngineArgs, __version__
    from vllm.config import set_current_vllm_config
    from vllm.model_executor.layers.linear import LinearBase
    from vllm.model_executor.model_loader import base_loader, get_model_loader
    from vllm.usage.usage_lib import UsageContext

    from copes.engines.vllm.arguments import engine_arguments, installed_build
    from copes.engines.vllm.loader import LOADINGS

    build = installed_build()
    arguments = engine_arguments(spec, build)
    config = EngineArgs(**arguments).create_engine_config(UsageContext.LLM_CLASS)
    config.load_config.device = "meta"
    config.device_config.device = torch.device("meta")
    # Repacking quantised weights reads their values and calls compiled kernels.
    unrepacked = patch.object(base_loader, "process_weights_after_loading")
    is_quantised = config.model_config.quantization is not None
    with set_current_vllm_config(config), unrepacked if is_quantised else nullcontext():
        loader = get_model_loader(config.load_config)
        model = loader.load_model(vllm_config=config, model_config=config.model_config)
        layers = config.compilation_config.static_forward_context.values()
        attending = [layer for layer in layers if hasattr(layer, "get_attn_backend")]
        methods = [each.quant_method for each in model.modules() if isinstance(each, LinearBase)]
        # These come in the order of vLLM's own start-up.
        placed = traced(spec, model) if spec.layout else {}
        slots = slotted(spec, config, model) if spec.slots else {}
        tap = tapped(config, model) if spec.feedback else None
        return {
            "is_v2": getattr(config, "use_v2_model_runner", True),
            **placed,
            "methods": sorted({type(each).__name__ for each in methods}),
            "backends": sorted({each.get_attn_backend().get_name() for each in attending}),
            **slots,
            "tap": tap,
            "requests": requests_accepted(spec, config),
            "read": None if spec.slots or spec.layout else read_from_a_pass(config),
            "sequences": config.scheduler_config.max_num_seqs,
            "reserved": sum(each.nbytes for each in LOADINGS[model].reserved) if spec.layout else 0,
            "retention": config.cache_config.prefix_cache_retention_interval,
            "cache": cache_plan(config, model, build.memory, tap)
            if __version__ == PLANNED
            else None,
        }


def traced(spec, model):
    from copes.engines.vllm.loader import LOADINGS
    from copes.weights.tracing import elements_held, unreached

    loading = LOADINGS[model]
    placements = loading.trace.placements(model.parameters())
    return {
        "failure": loading.failure,
        "unplaced": unreached(spec.layout, elements_held(placements)),
        "placed": sum(each.live.numel() for each in placements),
        "derived": sorted(loading.derivations.lasting()),
    }


def slotted(spec, config, model):
    """The kernel that is chosen, and the tensors of whose factors some value reaches no slot."""
    from vllm.lora.layers import base_linear
    from vllm.v1.worker.lora_model_runner_mixin import LoRAModelRunnerMixin

    import copes.engines.vllm.worker  # noqa: F401 (installs the hooks)
    from copes import CoPES
    from copes.engines.vllm.loader import LOADINGS
    from copes.engines.vllm.lora import LoraSlots
    from copes.weights.lora import LoraFactors

    runner, rank = LoRAModelRunnerMixin(), spec.slots.lora_rank
    with ExitStack() as patched:
        if not spec.layout:  # An adapter's places are found by reading its slots back.
            ask = base_linear._get_lora_device

            def on_cpu(layer):
                assert ask(layer).type == "meta"
                return torch.device("cpu")

            patched.enter_context(patch.object(base_linear, "_get_lora_device", on_cpu))
        # Where they are not interpreted, vLLM's kernels raise for want of a GPU.
        launched = interpret_lora_kernels(patched) if is_interpreted(spec) else []
        runner.load_lora_model(model, config, torch.device("cpu"))
    worker = SimpleNamespace(model_runner=runner, device=torch.device("cpu"), vllm_config=config)
    shapes = spec.trainable.matrices
    slots = LoraSlots(worker, LOADINGS[model].adapters if spec.layout else None, shapes, rank)
    slots.write(1, LoraFactors(CoPES(rank=rank).ask(0)[0]))
    assert runner.list_loras() == {1}
    sizes = list(map(sum, shapes.values()))
    read = torch.zeros(1 + sum(sizes), dtype=torch.bool)
    read[slots._columns] = True
    parts = zip(shapes, read[1:].split(sizes), strict=True)
    return {
        "unslotted": [name for name, part in parts if not part.all()],
        "kernel": vars(runner.copes_kernel) | {"compared_with": sorted(set(launched))},
        "terms": terms_of_a_pass(runner) if is_interpreted(spec) else None,
    }


def is_interpreted(spec):
    """Triton's interpreter is slow, and has no bfloat16."""
    return spec.dtype == "float16" and spec.context_length <= 256 and not spec.layout


def interpret_lora_kernels(patched):
    """Let vLLM's kernels for GPUs take CPU tensors. Returns the list of those that are launched."""
    from vllm.lora.ops.triton_ops import lora_expand_op, lora_shrink_op
    from vllm.lora.punica_wrapper import punica_gpu

    launched = []
    for name, module in ("lora_shrink", lora_shrink_op), ("lora_expand", lora_expand_op):

        def launch(*arguments, name=name, module=module, **options):
            getattr(module, f"_{name}")(*arguments, **options)
            launched.append(name)

        patched.enter_context(patch.object(punica_gpu, name, launch))
    return launched


def terms_of_a_pass(runner):
    """Which of three tokens each of vLLM's layers gives a term, if the second has the member."""
    from vllm.lora.request import LoRARequest

    runner._set_active_loras((0, 1, 0), (0, 1, 0), {LoRARequest("member", 1, os.devnull)})
    found = set()
    for layer in runner.lora_manager._adapter_manager.modules.values():
        x = torch.randn(3, layer.input_size, dtype=torch.float16)
        y = layer._apply_lora_to_output(x, x.new_zeros(3, sum(layer.output_slices)))
        found.add(tuple(y.any(dim=1).tolist()))
    return sorted(found)


def tapped(config, model):
    """Where a worker puts token feedback's tap once its runner has loaded this model."""
    from vllm.v1.worker.gpu_worker import Worker

    import copes.engines.vllm.worker  # noqa: F401 (installs the hooks)

    worker = MagicMock(vllm_config=config, device=torch.device("meta"), get_model=lambda: model)
    worker.model_runner.intermediate_tensors = worker._external_weight_charges.fallback_bytes = None
    Worker.load_model(worker)
    tap = worker.copes_tap
    assert not isinstance(tap, str), tap
    hooked = {name: each for name, each in model.named_modules() if "copes_tap" in vars(each)}
    return {
        "modules": sorted(name.rpartition(".")[2] for name in hooked),
        "is_outermost": not any(name.endswith("base_layer") for name in hooked),
        "changes_cache": tap.changes_cache,
        "rows": [len(tap.inputs), config.scheduler_config.max_num_batched_tokens],
        "bytes": sum(each.nbytes for each in vars(tap).values() if torch.is_tensor(each)),
    }


def read_from_a_pass(config):
    """The bound on a passage's cache hit, and the rows that are read from a chunk of it.

    The request, the cache's manager and the records of a pass are vLLM's own classes.
    """
    from vllm.v1.core.kv_cache_manager import KVCacheManager
    from vllm.v1.core.sched.output import NewRequestData, SchedulerOutput
    from vllm.v1.request import Request as Scheduled
    from vllm.v1.worker.gpu.input_batch import InputBatch
    from vllm.v1.worker.gpu.model_runner import ExecuteModelState

    from copes.engines.protocol import Request
    from copes.engines.vllm import reading
    from copes.weights.reading import Passage

    requests, core = front_end(config)
    ((tokens, wanted),) = reading.prompts_for([Passage(tuple(range(100, 160)), (41, 45, 59))])
    requests.add(0, Request(tokens, 1), wanted)
    request = Scheduled.from_engine_core_request(core.add_request.call_args.args[0], None)

    assert reading.limit_cache_hits() is None
    find = MagicMock(return_value=((), 0, 0))
    manager = MagicMock(coordinator=type("Coordinator", (), {"find_longest_cache_hit": find})())
    KVCacheManager.get_computed_blocks(manager, request)

    def record(kind, **values):
        return kind(**dict.fromkeys(inspect.signature(kind).parameters) | values)

    request.num_computed_tokens, name = 32, request.request_id
    scheduled = SchedulerOutput.make_empty()
    scheduled.scheduled_new_reqs = [NewRequestData.from_request(request, (), list(tokens))]
    scheduled.num_scheduled_tokens = {name: 16}
    batch, hidden = record(InputBatch, req_ids=[name]), torch.arange(16.0)[:, None]
    runner = MagicMock(max_num_reqs=4)
    runner.execute_model_state = record(ExecuteModelState, input_batch=batch, hidden_states=hidden)
    runner.get_model().compute_logits = lambda states: states.repeat(1, 200)
    reader = reading.PassReader(runner, SimpleNamespace(values=lambda rows: [rows] * 3), True)
    runner.execute_model(scheduled)
    ((places, values),) = reader.take()
    rows, tokens = values[0].unpack().tolist(), values[3].unpack()[:, 0].tolist()
    return {"longest_hit": find.call_args.args[1], "places": places, "rows": rows, "tokens": tokens}


def front_end(config):
    """Our requests on vLLM's front end, and the stand-in for its core."""
    from vllm.v1.engine import llm_engine

    from copes.engines.vllm.requests import Requests

    core = MagicMock(get_supported_tasks=lambda: ("generate",))
    llm_engine.EngineCoreClient.make_client = lambda *arguments, **options: core
    return Requests(llm_engine.LLMEngine(config, None, False, multiprocess_mode=True), True), core


def requests_accepted(spec, config):
    """How many of our requests get through vLLM's front end."""
    from copes.engines.protocol import Lora, Request

    requests, core = front_end(config)
    for lora in (Lora(1, 0), Lora(2, 0)) if spec.slots else (None,):
        request = Request((5, 6), 4, stop=("a",), end_tokens=(7,), temperature=0.3, lora=lora)
        requests.add(0, request)
        requests._send((5, 6), lora, max_tokens=1, temperature=0, prompt_logprobs=0)
    return core.add_request.call_count


def cache_plan(config, model, memory, tap):
    """The cache that vLLM lays out in what the weights and our estimate of the rest leave."""
    from vllm.platforms import current_platform
    from vllm.v1.attention.backends.utils import resolve_kv_cache_layout
    from vllm.v1.core.kv_cache_utils import get_kv_cache_configs
    from vllm.v1.core.single_type_kv_cache_manager import register_all_kvcache_specs
    from vllm.v1.worker.gpu.attn_utils import get_kv_cache_spec
    from vllm.v1.worker.worker_base import WorkerBase

    from copes.engines.vllm.arguments import GPU_RESERVE_BYTES

    current_platform.update_block_size_for_backend(config)
    register_all_kvcache_specs(config)
    specs = get_kv_cache_spec(config)
    layouts = WorkerBase.get_supported_kv_cache_layouts(SimpleNamespace(vllm_config=config))
    resolve_kv_cache_layout(config, [layouts], list(specs.values()))
    weights = sum(parameter.nbytes for parameter in model.parameters())
    weights += tap["bytes"] if tap else 0
    free = int(config.cache_config.gpu_memory_utilization * memory) - weights - GPU_RESERVE_BYTES
    (plan,) = get_kv_cache_configs(config, [specs], [free])
    return {
        "blocks": plan.num_blocks,
        "block_tokens": config.cache_config.block_size,
        "groups": len(plan.kv_cache_groups),
    }


if __name__ == "__main__":
    found = {}
    for name, (gpu, spec) in pickle.loads(Path(sys.argv[1]).read_bytes()).items():
        insert_card(*gpu)
        if not found:
            pretend()
        found[name] = start(spec)
    found["version"] = sys.modules["vllm"].__version__
    Path(sys.argv[2]).write_text(json.dumps(found))
    os._exit(0)
