"""Users' own episodes, in which a tiny random model's members get differing, repeatable rewards."""

from __future__ import annotations

import random
from typing import Literal

from tests.support import hashed_task

ROWS = [{"level": number} for number in range(12)]


class Dice:
    """Its problem is drawn in `reset`, as in TRL's own example."""

    def reset(self, level):
        self.level, self.drawn = level, random.random()
        return f"Level {level}, {self.drawn}."

    def roll(self, sides: Literal[6, 20]) -> int:
        """Roll a die."""
        return sides

    def get_reward(self):
        return self.drawn


class Walk:
    """In Gymnasium's form. It draws from the global generator at every step."""

    def reset(self, *, seed=None, options=None):
        self.left = 3
        return f"Start at {random.random():.3f}.", {}

    def step(self, action):
        self.left -= 1
        shown = f"Now at {random.random():.3f}."
        return shown, hashed_task.reward(action, shown), self.left == 0, False, {}


async def chat(client, row):
    """It samples, and rewrites its history."""
    said = f"Level {row['level']}."
    for _ in range(2):
        reply = await client.chat.completions.create(
            model="any", messages=[{"role": "user", "content": said}], max_tokens=2, temperature=0.1
        )
        said += reply.choices[0].message.content
    return hashed_task.reward(said, "")


GYM = {"environment": f"{__file__}:Walk", "agent.max_tokens": None, "agent.max_turn_tokens": 2}
FORMS = {
    "gym": GYM,
    "rollout": {"rollout": f"{__file__}:chat"},
    "environment": {"environment": f"{__file__}:Dice", "reward": f"{hashed_task.__file__}:reward"},
}
