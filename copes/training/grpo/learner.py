"""From a step's episodes to new weights."""

import statistics
from collections.abc import Iterable, Sequence

import torch

from copes.config.grpo import GrpoSettings
from copes.engines.spec import EngineSpec
from copes.errors import UserError
from copes.training.grpo.objective import Experience, Objective
from copes.training.grpo.policy import Policy
from copes.training.grpo.trajectories import Trajectory
from copes.weights.checkpoint import Checkpoint

_WEIGHT = "weight"


class Learner:
    def __init__(self, base: Checkpoint, spec: EngineSpec, settings: GrpoSettings) -> None:
        self._settings = settings
        self.policy = Policy(base, spec, settings)
        self.objective = Objective(self.policy, spec, settings)
        self._optimiser = torch.optim.AdamW(
            self.policy.parameters.values(),
            lr=settings.learning_rate,
            weight_decay=settings.weight_decay,
            fused=True,
        )

    def learn(self, trajectories: Sequence[Trajectory]) -> dict[str, float]:
        """One update for each mini-batch; return their mean measures. Groups lie side by side."""
        group, size = self._settings.group, self._settings.mini_batch * self._settings.group
        try:
            batch = self.objective.compute_advantages(
                trajectories, for_several_updates=len(trajectories) > size
            )
            updates = [self._update(batch[at : at + size]) for at in range(0, len(batch), size)]
        except torch.OutOfMemoryError as error:
            raise UserError(
                "GRPO's update does not fit on the GPU: lower vllm.gpu_memory_utilization, or "
                "start a run with grpo.lora=true or a lower context_length"
            ) from error
        means = {name: statistics.fmean(each[name] for each in updates) for name in updates[0]}
        groups = (batch[at : at + group] for at in range(0, len(batch), group))
        equal = [not any(each.advantage for each in episodes) for episodes in groups]
        return means | {"equal_groups": statistics.fmean(equal)}

    def state(self) -> dict[str, torch.Tensor]:
        """The fp32 parameters and the optimiser's moments themselves, not copies."""
        return {
            f"{kind}/{name}": tensor.detach()
            for name, parameter in self.policy.parameters.items()
            for kind, tensor in {_WEIGHT: parameter, **self._optimiser.state[parameter]}.items()
        }

    @torch.no_grad()
    def load_state(self, pairs: Iterable[tuple[str, torch.Tensor]]) -> None:
        for key, tensor in pairs:
            kind, _, name = key.partition("/")
            parameter = self.policy.parameters.get(name)
            if parameter is None:
                raise UserError(
                    f"the saved optimiser has {name}, which the model lacks: "
                    "resume with the releases of transformers and peft that began the run"
                )
            if kind == _WEIGHT:
                parameter.copy_(tensor)
            else:
                self._optimiser.state[parameter][kind] = tensor.to(parameter.device)

    def _update(self, mini_batch: Sequence[Experience]) -> dict[str, float]:
        measures = self.objective.backward(mini_batch)
        norm = torch.nn.utils.clip_grad_norm_(
            self.policy.parameters.values(), self._settings.max_gradient_norm
        )
        if not norm.isfinite():
            key = "lora_learning_rate" if self._settings.lora else "full_learning_rate"
            raise UserError(
                f"GRPO's gradient is not finite, so the step was dropped: start a run with a "
                f"lower grpo.{key}"
            )
        self._optimiser.step()
        self._optimiser.zero_grad()
        return measures | {"gradient_norm": norm.item()}
