import tomllib

import pytest

from copes import UserError
from copes.config.loading import load_config, parse_overrides, preset_names, to_toml


def load(*assignments, source="quickstart"):
    return load_config(source, parse_overrides(assignments))


def test_flags_override_the_file_which_overrides_what_it_extends(tmp_path):
    (tmp_path / "mine.toml").write_text('extends = "quickstart"\nsteps = 3\nstrategy.seed = 5\n')
    config = load("strategy.seed=6", source=tmp_path / "mine.toml")
    assert (config.batch_size, config.steps, config.strategy.seed) == (8, 3, 6)
    assert (config.strategy.population, config.validate_every) == (16, 8)


@pytest.mark.parametrize("preset", preset_names())
def test_a_resolved_config_reads_back_as_itself(preset):
    config = load_config(preset, {"model": "any"} if preset == "auto" else {})
    assert dict(load_config(tomllib.loads(to_toml(config)))) == dict(config)


def test_values_are_read_as_people_type_them():
    config = load(
        "model=2024",
        "strategy.sigma=2e-3",
        "strategy.mirrored=True",
        "agent.tools=search, python",
        "weights.exclude=*.wte.*",
        "agent.system=Say a=b.",
        "agent.max_tokens=",
        "vllm.gpu_memory_utilization=0.8",
    )
    assert (config.model, config.strategy.sigma, config.strategy.mirrored) == ("2024", 2e-3, True)
    assert (config.agent.tools, config.weights.exclude) == (("search", "python"), ("*.wte.*",))
    assert (config.agent.system, config.agent.max_tokens) == ("Say a=b.", None)
    assert config.vllm == {"gpu_memory_utilization": 0.8}


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        (
            "strategy.populaton=8",
            "unknown key strategy.populaton: did you mean strategy.population",
        ),
        ("sigma=0.1", "unknown key sigma: did you mean strategy.sigma"),
        ("strategy.population=30", "not a multiple of subspaces 4: use 28 or 32"),
        ("strategy.sigma=nan", "strategy.sigma = nan"),
        ("steps=many", "steps = 'many'"),
        ("steps", "is not key=value"),
        ("strategy=3", "strategy = 3"),
        ("data.validation_size=-1", "data.validation_size = -1: the number or share"),
        ("data.validation_size=1.5", "data.validation_size = 1.5: the number or share"),
        ("task=custom", "needs a reward"),
        ("agent.tools=shell", "no tool 'shell'"),
        ("agent.prompt=Solve it.", "has no {question}"),
        ("model=", "model is not set"),
    ],
)
def test_a_mistake_is_one_line_that_names_it(assignment, message):
    with pytest.raises(UserError) as caught:
        load(assignment)
    assert message in str(caught.value)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("steps = = 3", "line 1"),
        ('extends = "mine.toml"', "extends itself"),
        ("extends = 3", "text"),
    ],
)
def test_a_broken_file_is_named(tmp_path, text, message):
    (tmp_path / "mine.toml").write_text(text)
    with pytest.raises(UserError, match=message):
        load_config(tmp_path / "mine.toml")


def test_a_file_saved_on_windows_reads_the_same(tmp_path):
    text = 'model = "m"\n[agent]\nprompt = """\nÉtude\n{question}"""\n'
    (tmp_path / "mine.toml").write_text(text, encoding="utf-8-sig", newline="\r\n")
    assert load_config(tmp_path / "mine.toml").agent.prompt == "Étude\n{question}"


def test_paths_in_a_file_are_relative_to_the_file(tmp_path):
    for name in ("rows.csv", "task.py"):
        (tmp_path / name).touch()
    text = 'model = "org/name"\nreward = "task.py:reward"\ndata.train = "rows.csv"\n'
    (tmp_path / "mine.toml").write_text(text)
    config = load_config(tmp_path / "mine.toml")
    assert (config.model, config.task) == ("org/name", "custom")
    assert (config.data.train, config.reward) == (
        f"{tmp_path}/rows.csv",
        f"{tmp_path}/task.py:reward",
    )


def test_each_task_starts_with_the_papers_limits():
    math, qa = (load_config({"model": "m", "task": task}).agent for task in ("math", "qa"))
    assert (math.call_limits, qa.call_limits, qa.tools) == ({"search": 3}, {}, ("search", "python"))


@pytest.mark.parametrize("form", ["{} = 1", "[{}]", "[[{}]]", "vllm = {{ {} = 1 }}", '"{}" = 1'])
def test_a_key_with_thousands_of_dots_gets_a_message(tmp_path, form):
    key = ".".join(["a"] * 50_000)
    (path := tmp_path / "deep.toml").write_text(f'model = "any"\n{form.format(key)}\n')
    with pytest.raises(UserError, match="over 32"):
        load_config(path)
    with pytest.raises(UserError, match="over 32"):
        parse_overrides([f"{key}=1"])
