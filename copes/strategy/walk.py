"""Where a run's updates have taken the weights, and the way back towards the base."""

import math

from copes.strategy.records import Direction, Update

# A decay goes this far within the limit, since each one makes all the noise again.
DECAYED_SHARE = 0.8
# A direction this much smaller than the largest is taken back whole, so that their number is bound.
NEGLIGIBLE = 0.02


class Walk:
    """The weights less the base, as a coefficient for each seed's noise in its subspace."""

    def __init__(self) -> None:
        self._net: dict[tuple[int, int], float] = {}
        self._square = 0.0

    @property
    def distance(self) -> float:
        """The root mean square by which a trained weight is expected to have moved."""
        return math.sqrt(max(self._square, 0.0))

    def add(self, update: Update) -> None:
        for direction in update.directions:
            key = direction.seed, direction.subspace
            before = self._net.pop(key, 0.0)
            if after := before + direction.coefficient:
                self._net[key] = after
            self._square += (after * after - before * before) / update.subspaces

    def decay(self, limit: float) -> tuple[Direction, ...]:
        """Return the directions that bring the weights back within `limit`, if they are beyond it.

        They hold only if all the updates had the same partition.
        """
        if self.distance <= limit:
            return ()
        share = 1 - DECAYED_SHARE * limit / self.distance
        least = NEGLIGIBLE * max(map(abs, self._net.values()))
        return tuple(
            Direction(*key, -net if abs(net) < least else -share * net)
            for key, net in self._net.items()
        )
