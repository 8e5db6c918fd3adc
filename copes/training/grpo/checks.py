"""What GRPO needs of a configuration and of the installation. Importing this loads neither."""

from copes.config.schema import Config
from copes.errors import UserError
from copes.utils.imports import require


def check_grpo(config: Config) -> None:
    if config.method != "grpo":
        return
    if config.rollout:
        raise UserError(
            "GRPO needs each episode as one sequence of tokens, and a rollout may rewrite its "
            "history: set method=es, or write the task as an environment"
        )
    for key, value in (("replicas", config.replicas), ("tensor_parallel", config.tensor_parallel)):
        if value > 1:
            raise UserError(f"GRPO trains on one device, but {key} is {value}: set {key}=1")
    if config.cluster.address is not None:
        raise UserError("GRPO trains in this process, not on a cluster: unset cluster.address")
    if config.device.startswith("cuda:") and config.device != "cuda:0":
        raise UserError(
            f"GRPO trains on the first visible GPU, not on {config.device}: "
            "set device=cuda, and choose the GPU with CUDA_VISIBLE_DEVICES"
        )
    for module in ("trl", "peft"):
        require(module, "grpo")
