"""Where a configuration comes from: defaults, then a preset or TOML file, then overrides."""

import difflib
import json
import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import tomli_w

from copes.config.removed import refuse_removed, without_removed
from copes.config.schema import OWN_TASK_KEYS, Config
from copes.envs.answer_schema import schema_text
from copes.errors import UserError
from copes.redaction import REDACTED, redacted, redacted_keys
from copes.utils.settings import dotted_fields, validate
from copes.utils.textfiles import read_text

PRESETS = Path(__file__).with_name("presets")
# A run's own config lies between these, since TOML that is cut short still reads as a config.
FIRST_LINE = "# This is the resolved configuration of a CoPES run."
LAST_LINE = "# The configuration ends here. Keep this line."

Source = str | os.PathLike[str] | Mapping[str, Any] | None
Tree = dict[str, Any]

# Keys whose value may be a path, or `path.py:name`.
_PATH_KEYS = re.compile(
    r"model|reward|environment|rollout|agent\.tools|data\.(train|validation)|search\.(index|encoder)"
    r"|agent\.schema|eval\.benchmarks\..+\.data|mcp\..+\.(command|args)|adapter\.init"
    r"|server\.folder"
)
MAX_DEPTH = 32
"""Parts of a key, and tables or lists inside one another."""
_PART = r"""[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+"""
_DEEP_KEY = re.compile(rf"(?:^|[\[{{,])(?:{_PART}\.){{{MAX_DEPTH},}}+{_PART}[=\]]", re.MULTILINE)
_TEXT = (str, str | None)
_LIST = (tuple[str, ...], tuple[str, ...] | None)
_TEXT_KEYS = {key for key, field in dotted_fields(Config) if field.annotation in _TEXT}
_LIST_KEYS = {key for key, field in dotted_fields(Config) if field.annotation in _LIST}


def preset_names() -> list[str]:
    return sorted(path.stem for path in PRESETS.glob("*.toml"))


def load_config(source: Source, overrides: Mapping[str, Any] | None = None) -> Config:
    """Keys may be nested or dotted. An override of None unsets its key."""
    return check_secrets(read_config(source, overrides))


def read_config(source: Source, overrides: Mapping[str, Any] | None = None) -> Config:
    """Do as `load_config`, but accept a run's own config, which lacks its secrets."""
    tree = _merged(
        _load_tree(source, Path.cwd(), ()),
        _with_absolute_paths(_nested(overrides or {}), Path.cwd()),
    )
    redacted(tree)  # From here on, no error or log shows them.
    tree = _without_unset(tree)
    refuse_removed(tree)
    return validate(Config, tree)


def check_secrets(config: Config) -> Config:
    """Return the config, unless it is a stored one whose secrets have not been given again."""
    if keys := list(redacted_keys(config.model_dump(mode="json"))):
        raise UserError(
            f"a run's config does not keep secrets, and has {REDACTED} for one in "
            f"{', '.join(keys)}: give the whole value again with --set "
            f"{' '.join(f'{key}=...' for key in keys)}, or name your own config"
        )
    return config


def parse_overrides(assignments: Iterable[str]) -> Tree:
    """Parse each `key=value` of `--set` as TOML, or else as text. `key=` unsets the key."""
    tree: Tree = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        key = key.strip()
        if not equals or not key:
            raise UserError(f"--set {assignment!r} is not key=value: write, say, --set steps=4")
        tree = _merged(tree, _nested({key: _parse_value(key, text)}))
    return tree


def on_one_line(assignment: str) -> str:
    """Return a `key=value` of `--set` whose meaning survives an error's squeezing of spaces."""
    key, _, text = assignment.partition("=")
    if " ".join(text.split()) == text:
        return assignment
    value = json.dumps(_parse_value(key.strip(), text), ensure_ascii=False, separators=(",", "="))
    return f"{key}=" + re.sub(r"\s", lambda space: f"\\u{ord(space[0]):04x}", value)


def to_toml(config: Config) -> str:
    """Return the config as it may be stored or shown, which is without its secrets."""
    values = redacted(config.model_dump(mode="json", exclude_none=True))
    return tomli_w.dumps(values, multiline_strings=False)


def _parse_value(key: str, text: str) -> Any:
    if not text:
        return [] if key in _LIST_KEYS else "" if key == "agent.system" else None
    try:
        (value,) = _parse_toml(f"value = {text}").values()
    except ValueError:
        value = text
    if key in ("reward", "data.train"):
        if isinstance(value, str) and value.startswith("[") and value.endswith("]"):
            return [item.strip() for item in value[1:-1].split(",")]
        return value if isinstance(value, str | list) else text
    if key == "agent.stop" and not isinstance(value, list):
        return [value if isinstance(value, str) else text]  # Its commas and spaces count.
    if key in _LIST_KEYS and not isinstance(value, list):
        return [item.strip() for item in str(value).strip("[]").split(",")]
    if key in _TEXT_KEYS and not (key == "agent.schema" and isinstance(value, dict)):
        return value if isinstance(value, str) else text
    return {"True": True, "False": False}.get(text, value)


def _load_tree(source: Source, folder: Path, extended: tuple[Path, ...]) -> Tree:
    if not isinstance(source, str | os.PathLike):
        tree = _nested(source or {})
    else:
        path = _find_config(os.fspath(source), folder)
        if path in extended:
            raise UserError(f"{path} extends itself: remove one `extends`")
        tree, extended = _nested(_read_toml(path)), (*extended, path)
        # A preset's paths are the user's to provide, where the command is run.
        folder = Path.cwd() if path.parent == PRESETS.resolve() else path.parent
    parent = tree.pop("extends", None)
    own: Tree = _with_absolute_paths(tree, folder)
    if parent is None:
        return own
    if not isinstance(parent, str):
        raise UserError(f"extends = {parent!r} is not text: name one preset or TOML file")
    return _merged(_load_tree(parent, folder, extended), own)


def _find_config(name: str, folder: Path) -> Path:
    if name in preset_names():
        return (PRESETS / f"{name}.toml").resolve()
    path = folder / os.path.expanduser(name)
    if os.path.isdir(path):
        path /= "config.toml"
    if os.path.exists(path):
        return path.resolve()
    close = difflib.get_close_matches(name, preset_names(), n=1)
    fix = f"did you mean {close[0]}?" if close else f"the presets are {', '.join(preset_names())}"
    raise UserError(f"{name} is neither a TOML file nor a preset: {fix}")


def _read_toml(path: Path) -> Tree:
    text = read_text(path)
    is_stored = path.with_name("ledger.jsonl").exists() and path.name == "config.toml"
    if is_stored and (not text or (text.startswith(FIRST_LINE) and LAST_LINE not in text)):
        raise UserError(
            f"{path} is cut short: run the command that began the run, which rewrites it"
        )
    try:
        tree = _parse_toml(text)
    except ValueError as error:
        raise UserError(f"{path} is not valid TOML ({error}): fix that line") from None
    return without_removed(tree) if is_stored else tree


def _parse_toml(text: str) -> Tree:
    # tomllib's time and memory grow with the square of a key's dots.
    if found := _DEEP_KEY.search(text):
        line = text.count("\n", 0, found.end()) + 1
        raise ValueError(f"line {line} has a key of over {MAX_DEPTH} parts")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ValueError("it is nested too deeply to be a configuration") from None


def _nested(values: Mapping[str, Any]) -> Tree:
    """Dotted keys become tables. Inside a table a dot may belong to a name, so it stays."""
    tree: Tree = {}
    for key, value in values.items():
        for name in reversed(str(key).split(".")):
            value = {name: value}
        _check_depth(key, value)
        tree = _merged(tree, value)
    return tree


def _check_depth(key: str, value: Any) -> None:
    level = [value]
    for _ in range(MAX_DEPTH + 1):
        nests = (each.values() if isinstance(each, Mapping) else each for each in level)
        level = [x for nest in nests for x in nest if isinstance(x, Mapping | list | tuple)]
    if level:
        raise UserError(f"the key {key!s:.40} is nested over {MAX_DEPTH} levels deep: check it")


def _merged(below: Mapping[str, Any], above: Mapping[str, Any]) -> Tree:
    tree = dict(below)
    for key, value in above.items():
        is_table = isinstance(value, Mapping) and isinstance(tree.get(key), Mapping)
        tree[key] = _merged(tree[key], value) if is_table else value
    return tree


def _without_unset(tree: Mapping[str, Any]) -> Tree:
    return {
        key: _without_unset(value) if isinstance(value, Mapping) else value
        for key, value in tree.items()
        if value is not None
    }


def _with_absolute_paths(value: Any, folder: Path, key: str = "") -> Any:
    """Paths made absolute, so that a run's own config holds from any folder."""
    if key == "agent.schema" and isinstance(value, Mapping):
        return schema_text(value)  # As one value, it replaces another schema and keeps its nulls.
    if isinstance(value, Mapping):
        return {
            name: _with_absolute_paths(inner, folder, f"{key}.{name}" if key else name)
            for name, inner in value.items()
        }
    if not _PATH_KEYS.fullmatch(key):
        return value
    if isinstance(value, list | tuple):
        return [_with_absolute_paths(item, folder, key) for item in value]
    if not isinstance(value, str | os.PathLike):
        return value
    place, suffix = os.fspath(value), ""
    if key in (*OWN_TASK_KEYS, "agent.tools") or (key == "agent.schema" and ".py:" in place):
        place, colon, name = place.rpartition(":")
        if not place.endswith(".py"):
            return value
        suffix = colon + name
    if key.startswith("mcp.") and not re.search(r"\w\.\w|/", place):
        return value  # A word such as `run` is no path, even where a folder has that name.
    path = folder / os.path.expanduser(place)
    # What does not exist may be a hub name, but the servers' folder is made on demand.
    is_path = place and (key == "server.folder" or os.path.exists(path))
    return (os.path.abspath(path) if is_path else place) + suffix
