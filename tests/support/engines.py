"""Specs, requests and measurements that the tests of real engines share."""

import ctypes
import hashlib
import time
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import psutil
import pytest
import torch

from copes import CoPES
from copes.engines.protocol import EngineSpec
from copes.engines.slots import SlotAllocator
from copes.weights.checkpoint import Checkpoint
from copes.weights.lora import LoraFactors
from copes.weights.trainable import ModelWeights
from copes.weights.trained import trained_layout


def engine_spec(engine, folder, dtype="float32", include=(), exclude=(), **options):
    layout = trained_layout(Checkpoint.open(folder), include, exclude, dtype)
    return EngineSpec(
        engine, str(folder), ModelWeights(layout), dtype, context_length=512, **options
    )


@contextmanager
def v2_runner():
    """Have the vLLM engines that start meanwhile take the V2 model runner, as they do on a GPU."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("VLLM_USE_V2_MODEL_RUNNER", "1")
        if not torch.cuda.is_available():
            patch.syspath_prepend(Path(__file__).with_name("triton_interpreter"))
        yield


def members_and_update():
    """One step's, large enough to move a tiny model's logits far beyond any rounding."""
    strategy = CoPES(population=4, subspaces=2, sigma=0.02, alpha=0.02, seed=5)
    members = strategy.ask(0)
    return members, strategy.tell(members, [0.0, 1.0, 0.25, 0.5])


def generate(engine, requests):
    """The completions in the requests' order, and the number of steps that they took."""
    for key, request in enumerate(requests):
        engine.submit(key, request)
    finished, steps = {}, 0
    while len(finished) < len(requests):
        finished.update(engine.step())
        steps += 1
    return [finished[key] for key in range(len(requests))], steps


def generate_as(engine, pairs):
    """The completions of (member, request) pairs, with each low-rank member in a slot."""
    members = list(dict.fromkeys(member for member, _ in pairs if member))
    slots = SlotAllocator(engine, len(members))
    loras = {member: slots.load(LoraFactors(member)) for member in members}
    return generate(engine, [replace(r, lora=loras.get(member)) for member, r in pairs])[0]


def slot_logprobs(engine, tokens, member, only=None):
    return SlotAllocator(engine, 1).logprobs(tokens, [LoraFactors(member, only)])[0]


def survivors(processes, seconds=20):
    """Those that still run after a wait. An orphan that nobody has reaped has ended."""

    def runs(process):
        try:
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    deadline = time.monotonic() + seconds
    while any(map(runs, processes)) and time.monotonic() < deadline:
        time.sleep(0.05)
    return list(filter(runs, processes))


def check_broken_sharing(host, spec, fault):
    """In vLLM's process: the start-up check, with the patch of `tokens` or of `blocks` wrong."""
    from vllm.v1.core import kv_cache_utils

    from copes.engines.vllm import sharing
    from copes.engines.vllm.sharing_check import check_sharing

    with pytest.MonkeyPatch.context() as patch:
        if fault == "tokens":
            patch.setattr(sharing._PromptsInPass, "remap", lambda self, order, by_token: by_token)
        if fault == "blocks":
            patch.setattr(kv_cache_utils, "generate_block_hash_extra_keys", lambda *_: (None, 0))
        block = host._llm.vllm_config.cache_config.block_size
        return check_sharing(spec, block, host._requests, host.write_slots, host._drop_cache)


# The rest runs inside vLLM's workers.


def parameter_digests(worker):
    return {
        name: hashlib.sha256(value.detach().cpu().flatten().view(torch.uint8).numpy()).hexdigest()
        for name, value in worker.get_model().named_parameters()
    }


def base_files(worker):
    """The inodes of what backs the base's tensors. Private memory has inode 0."""
    addresses = [each.data_ptr() for each in worker._copes_weights._weights.base.values()]
    inodes = set()
    with open("/proc/self/maps") as maps:
        for span, _, _, _, inode, *_ in map(str.split, maps):
            start, end = (int(each, 16) for each in span.split("-"))
            if any(start <= address < end for address in addresses):
                inodes.add(int(inode))
    return inodes


def load_with_vllm(worker, folder, reload):
    """vLLM's own reading and loading of a checkpoint, with none of the trainer's tensors."""
    from vllm.config import LoadConfig, set_current_vllm_config
    from vllm.model_executor.model_loader.default_loader import DefaultModelLoader

    from copes.engines.vllm import weights

    source = DefaultModelLoader.Source(str(folder), None)
    tensors = DefaultModelLoader(LoadConfig())._get_weights_iterator(source)
    with torch.no_grad(), set_current_vllm_config(worker.vllm_config):
        if reload:
            weights.reload(worker, tensors)
        else:
            worker.get_model().load_weights(tensors)


def scan_beside_a_merged_copy(worker, layout):
    """The scan, while a layer keeps its weights joined, as GLM's linear attention does."""
    (layer,) = (each for name, each in worker.get_model().named_modules() if name.endswith("1.mlp"))
    layer.merged = torch.cat([layer.c_fc.weight, layer.c_proj.weight.T])
    try:
        return worker.copes_scan(layout)
    finally:
        del layer.merged


def parameter_addresses(worker):
    return [parameter.data_ptr() for parameter in worker.get_model().parameters()]


def setting(worker, table, name):
    return getattr(getattr(worker.vllm_config, table), name)


def process_id(worker):
    return psutil.Process().pid


def fail(worker):
    raise ArithmeticError("no such luck")


def hang(worker):
    """In native code, holding the interpreter's lock."""
    ctypes.PyDLL(None).sleep(600)


def bypass_lora(worker, suffix, bypass):
    """Have a layer ignore its slots, as in a model that multiplies by the weight itself."""
    (layer,) = (each for name, each in worker.get_model().named_modules() if name.endswith(suffix))
    if bypass:
        layer.forward = layer.base_layer.forward
    else:
        del layer.forward


def choose_with_a_broken_kernel(worker, is_hopper, vllms_raises=False):
    """Return the choice that a vLLM worker makes at start-up if our kernel adds nothing."""
    from copes.engines.vllm import lora_kernel

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lora_kernel.LoraTable, "add", lambda *_: None)
        patch.setattr(lora_kernel, "miscompiles_lora", lambda *_: is_hopper)
        if vllms_raises:
            patch.setattr(lora_kernel._Trial, "by_vllm", fail)
        patch.setitem(worker.vllm_config.additional_config, lora_kernel.KERNEL_KEY, "auto")
        runner = worker.model_runner
        runner.copes_kernel = lora_kernel._choose(runner.lora_manager, worker.vllm_config)
    return runner.copes_kernel


def describe_kernel(host):
    """Return the kernel's name and the warnings, as a vLLM host gives them at start-up."""
    return host._lora_kernel(), host._warnings


def spoil_a_logit(worker, value):
    """Have the model give one token this logit, or with None stop doing so."""
    if value is None:
        worker.spoiling.remove()
        return
    worker.spoiling = worker.model_runner.get_model().logits_processor.register_forward_hook(
        lambda _, __, logits: logits.index_fill(-1, torch.tensor([7], device=logits.device), value)
    )
