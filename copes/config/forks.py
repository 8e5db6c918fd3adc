"""What `strategy.fork_gap = "auto"` comes to. A run settles it once, and its ledger keeps it."""

from copes.config.schema import Config
from copes.config.specs import engine_name
from copes.weights.checkpoint import Checkpoint

# The least likely candidate has a twentieth of the best one's probability.
GAP = 3.0


def with_fork_gap(config: Config, gap: float | None) -> Config:
    """Return the config with `gap` in the place of `auto`."""
    if config.strategy.fork_gap != "auto":
        return config
    strategy = config.strategy.model_copy(update={"fork_gap": gap})
    return config.model_copy(update={"strategy": strategy})


def best_fork_gap(config: Config, checkpoint: Checkpoint) -> float | None:
    """Return the gap, unless vLLM is to run the model or its tokens cannot be packed."""
    if not config.rank or config.strategy.perturb_prompt:
        return None
    if engine_name(config) == "vllm" and _is_vllm_wanted(config):
        return None
    return GAP if checkpoint.shape.has_plain_attention and _takes_our_attention(config) else None


def _is_vllm_wanted(config: Config) -> bool:
    import torch

    is_asked_for = config.engine == "vllm" or config.vllm or config.tensor_parallel > 1
    return bool(is_asked_for or config.cluster.address or torch.cuda.is_available())


def _takes_our_attention(config: Config) -> bool:
    from transformers import MODEL_FOR_CAUSAL_LM_MAPPING, AutoConfig

    kind = type(AutoConfig.from_pretrained(config.model, trust_remote_code=False))
    model = MODEL_FOR_CAUSAL_LM_MAPPING.get(kind, None)
    return model is not None and bool(model.is_backend_compatible())
