"""Ask and tell: seeds, standardisation and coefficients. Pure; no tensors."""

from copes.strategy.algorithm import CoPES
from copes.strategy.records import Direction, Member, Update

__all__ = ["CoPES", "Direction", "Member", "Update"]
