"""TextArena's single-player games in Gymnasium's form, with workarounds for the bugs of some."""

import sys
from functools import partial
from typing import Any

from copes.utils.imports import require


class TextArenaGame:
    """A single-player game. Its one reward comes at the end, from `close`."""

    def __init__(self, env: Any) -> None:
        library = require("textarena", "textarena")
        self.env = self._game = env
        self._echo = library.ObservationType.PLAYER_ACTION
        # Its observation wrappers repeat the whole history, which the model's context already has.
        while isinstance(self._game, library.Wrapper):
            self._game = self._game.env
        # Some games print in every episode. Standard output is for results, and redirecting it
        # would affect all threads.
        if (module := type(self._game).__module__).startswith("textarena."):
            vars(sys.modules[module])["print"] = lambda *_, **__: None

    def reset(self, seed: int) -> tuple[str, dict[str, Any]]:
        self.env.reset(num_players=1, seed=seed)
        state = self._game.state
        if hasattr(state, "set_outcome"):
            state.set_invalid_move = partial(_set_invalid_move, state)
            state.set_winners = partial(_set_winners, state)
        return self._new_messages(), {}

    def step(self, action: str) -> tuple[str, float, bool, bool, dict[str, Any]]:
        done, info = self.env.step(action=action)
        if not done:
            return self._new_messages(), 0.0, False, False, info
        news, (rewards, players) = self._new_messages(), self.env.close()
        return f"{news}\n{players[0].get('reason') or ''}".strip(), rewards[0], True, False, info

    def _new_messages(self) -> str:
        _, messages = self._game.get_observation()
        # Some games echo the action with its sender, text and type in another order.
        return "\n".join(message[1] for message in messages if self._echo not in message)


def _set_invalid_move(state: Any, reason: Any, reward: Any = -1.0) -> None:
    """Take the two arguments in either order, since several games pass the reward first."""
    if isinstance(reward, str):
        reason, reward = reward, reason
    type(state).set_invalid_move(state, reason=reason, reward=reward)


def _set_winners(state: Any, player_ids: list[int], reason: str) -> None:
    """Stand in for a method of games with several players, which FifteenPuzzle calls on a win."""
    state.set_outcome(reward=float(0 in player_ids), reason=reason)
