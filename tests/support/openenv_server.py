"""An OpenEnv server on an inherited socket: python openenv_server.py FD FORM SESSIONS"""

import random
import socket
import sys

import uvicorn
from openenv.core.env_server import Action, Environment, Observation, State, create_fastapi_app


class Say(Action):
    message: str


class Move(Action):
    steps: int


class Seen(Observation):
    prompt: str
    left: int


class Countdown(Environment):
    """Three turns, each of which pays for its action's length or its steps."""

    SUPPORTS_CONCURRENT_SESSIONS = True

    def reset(self, seed=None, episode_id=None, **options):
        self.left, self.secret = 3, random.Random(seed).randrange(1000)
        return Seen(prompt=f"The secret is {self.secret}.", left=self.left)

    def step(self, action, timeout_s=None, **options):
        if getattr(action, "message", "") == "crash":
            raise ArithmeticError("no such luck")
        self.left -= 1
        reward = len(action.message) if isinstance(action, Say) else action.steps
        return Seen(prompt="Go on.", left=self.left, reward=reward, done=self.left == 0)

    @property
    def state(self):
        return State()


if __name__ == "__main__":
    descriptor, form, sessions = sys.argv[1:]
    action = Say if form == "text" else Move
    app = create_fastapi_app(Countdown, action, Seen, max_concurrent_envs=int(sessions))
    server = uvicorn.Server(uvicorn.Config(app, log_level="error"))
    server.run([socket.socket(fileno=int(descriptor))])
