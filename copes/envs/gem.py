"""GEM's environments in Gymnasium's form, with whatever runs the model's text confined."""

import copy
import importlib
import signal
import tempfile
from collections.abc import Callable
from functools import cache, partial
from types import ModuleType
from typing import Any

from copes.data.generators import PREFIX
from copes.rewards.generators import PROCESSOR_SECONDS, GeneratedTask
from copes.tools.sandbox.client import PythonSandbox, confine_this_process
from copes.tools.settings import PythonSettings
from copes.utils.process import FunctionProcess, ProcessEnded

# These load a data set as they are made, and a seeded `reset` only picks one of its rows.
_DATA_SET_MODULES = ("gem.envs.math_env:", "gem.envs.qa_env:", "gem.envs.code_env:")
# The sandbox gives a program no input, and would mix its standard error into the answer. A
# traceback leaves out this wrapper, since GEM's Python tool shows it to the model.
_WITH_INPUT = """\
import os, sys, traceback
with open("input", "w") as file:
    file.write({stdin!r})
os.dup2(os.open("input", os.O_RDONLY), 0)
sys.stdin, sys.stderr = open(0), open(os.devnull, "w")
try:
    exec({code!r}, {{"__name__": "__main__"}})
except Exception as error:
    sys.stdout.flush()
    traceback.print_exception(error, error, error.__traceback__.tb_next, file=sys.__stderr__)
    os._exit(1)
"""
_MAX_OUTPUT = 2**24

_originals: dict[str, Any] = {}


def make_gem(gem: ModuleType, name: str) -> Any:
    """Return a new instance of a registered environment, which shares any data set it has."""
    if not str(gem.envs.registration.ENV_REGISTRY[name].entry_point).startswith(_DATA_SET_MODULES):
        return gem.make(name)
    if name not in _originals:
        # With `use_mp`, a math environment forks a grader. `GemGraders` takes its place.
        _originals[name] = gem.make(name, use_mp=False)
    return copy.copy(_originals[name])


class GemGraders:
    """The processes in which answers are graded. Each starts when it is first needed."""

    def __init__(self, python: PythonSettings) -> None:
        self._python = python
        self._generated = GeneratedTask(PREFIX, python.allow_unisolated)
        self._scratch = tempfile.TemporaryDirectory()
        check = partial(_check_math, self._scratch.name, python.allow_unisolated)
        self._math = FunctionProcess(check, quiet=True)

    def attach(self, env: Any) -> None:
        """Have an unwrapped environment grade in these processes, if it is of a kind that must."""
        kinds = {kind.__name__ for kind in type(env).__mro__ if kind.__module__.startswith("gem.")}
        # GEM's code games and its Python tool start every program through this one function. It is
        # never restored, since an abandoned episode may still call it after the run has ended.
        runner = importlib.import_module("gem.utils.sandbox")
        vars(runner)["subprocess_run"] = partial(_run_in_sandbox, self._python)
        if "CodeEnv" in kinds or ("MathEnv" in kinds and not env.use_mp):
            _sandbox(self._python)  # It refuses a machine that cannot confine a process.
        if "ReasoningGymEnv" in kinds and env.reward_fn == env.ds.score_answer:
            # Its scorers may pass the model's answer to `eval`, or raise on a malformed one.
            env.reward_fn = partial(self._generated.score, f"{PREFIX}{env.name}")
        if "MathEnv" in kinds and not env.use_mp:
            # It passes the answer to SymPy's `eval`, and its time limit needs a main thread.
            env._local_step = partial(self._grade_math, env)

    def close(self) -> None:
        self._generated.close()
        self._math.close()
        self._scratch.cleanup()

    def _grade_math(self, env: Any, action: str) -> tuple[str, float, bool, bool, dict[str, Any]]:
        try:
            is_correct = bool(self._math(env.check_correct, action, env.answer))
        except ProcessEnded as error:
            if error.status != -signal.SIGPROF:
                raise
            is_correct = False
        return "", float(is_correct), True, True, {"correct": is_correct}


@cache
def _sandbox(python: PythonSettings) -> PythonSandbox:
    return PythonSandbox(**python.model_dump() | {"max_output": _MAX_OUTPUT})


def _run_in_sandbox(
    python: PythonSettings, code: str, command: object, kind: object, stdin: str | None = None
) -> tuple[bool, str, str]:
    """Stand in for GEM's `subprocess_run`, which returns success, the output and the errors."""
    result = _sandbox(python).run(_WITH_INPUT.format(code=code, stdin=stdin or ""))
    return (True, result.output, "") if result.ok else (False, "", result.output)


@cache
def _confine_once(scratch: str, allow_unisolated: bool) -> None:
    try:
        confine_this_process(scratch)
    except OSError:
        if not allow_unisolated:
            raise


def _check_math(
    scratch: str, allow_unisolated: bool, function: Callable[..., Any], *arguments: Any
) -> Any:
    _confine_once(scratch, allow_unisolated)
    # Processor time, so that a busy machine does not change a reward. The signal is fatal.
    signal.setitimer(signal.ITIMER_PROF, PROCESSOR_SECONDS)
    try:
        return function(*arguments)
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


class GemGame:
    """GEM keeps part of each observation, often the board, in `info`."""

    def __init__(self, env: Any, graders: GemGraders | None) -> None:
        self.env = env
        # GEM's own observation wrapper has added those parts already.
        self._is_whole = hasattr(env, "obs_queue")
        if graders:
            graders.attach(env.unwrapped)

    def reset(self, seed: int) -> tuple[str, dict[str, Any]]:
        observation, info = self.env.reset(seed=seed)
        return self._whole(observation, info), info

    def step(self, action: str) -> tuple[str, float, bool, bool, dict[str, Any]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        shown = observation if terminated or truncated else self._whole(observation, info)
        return shown, reward, terminated, truncated, info

    def close(self) -> None:
        # A math environment closes its forked grader, also if it has none.
        if hasattr(self.env, "close") and getattr(self.env, "use_mp", True):
            self.env.close()

    def _whole(self, observation: str, info: dict[str, Any]) -> str:
        if self._is_whole:
            return observation
        gap = "\n" if info.get("suffix") and not observation.endswith("\n") else ""
        return f"{info.get('prefix', '')}{observation}{gap}{info.get('suffix', '')}"
