"""The `[grpo]` table. The defaults are the paper's, where it gives one."""

from pydantic import Field

from copes.utils.settings import Settings


class GrpoSettings(Settings):
    lora: bool = False
    """Train LoRA adapters instead of the weights."""
    full_learning_rate: float = Field(1e-6, gt=0)
    """AdamW's constant rate without LoRA."""
    lora_learning_rate: float = Field(5e-6, gt=0)
    """AdamW's constant rate with LoRA."""
    lora_rank: int = Field(32, ge=1)
    """The rank of each adapter."""
    lora_alpha: int = Field(64, ge=1)
    """Adapters are scaled by this over the rank."""
    group: int = Field(8, ge=2)
    """Episodes sampled for each problem."""
    mini_batch: int = Field(32, ge=1)
    """Problems, with their groups, for each AdamW update."""
    temperature: float = Field(1.0, gt=0)
    """Of the sampled episodes. Validation is greedy."""
    kl: float = Field(1e-3, ge=0)
    """The weight of the KL divergence from the base."""
    clip_low: float = Field(0.8, ge=0, le=1)
    """The lower clip of a token's probability ratio."""
    clip_high: float = Field(1.2, ge=1)
    """Its upper clip."""
    weight_decay: float = Field(0.01, ge=0)
    """AdamW's decoupled weight decay."""
    max_gradient_norm: float = Field(1.0, gt=0)
    """Gradients are clipped to this norm."""
    seed: int = Field(42, ge=0)
    """Decides the batches, the samples and the adapters' first values."""

    @property
    def learning_rate(self) -> float:
        return self.lora_learning_rate if self.lora else self.full_learning_rate
