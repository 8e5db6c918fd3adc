"""Problems as the model gets them."""

import pytest

from copes.data.example import Example
from copes.envs.agent import Prompter
from copes.envs.factory import open_prompter
from copes.envs.settings import AgentSettings
from copes.envs.spec import EnvironmentSpec
from copes.tools.settings import PythonSettings, SearchSettings

HISTORY = (("system", "Be a pirate."), ("user", "Hello."), ("assistant", "Ahoy."))
CHAT = Example("What?", (), history=HISTORY)


@pytest.fixture
def make(tiny_model):
    return lambda name, **keys: Prompter(str(tiny_model(name)), AgentSettings(**keys), [])


def test_earlier_turns_and_both_system_texts_go_through_the_template(make):
    assert make("qwen2", system="Be brief.").prompt_text(CHAT) == (
        "<|im_start|>system\nBe a pirate.\n\nBe brief.<|im_end|>\n"
        "<|im_start|>user\nHello.<|im_end|>\n<|im_start|>assistant\nAhoy.<|im_end|>\n"
        "<|im_start|>user\nWhat?<|im_end|>\n<|im_start|>assistant\n"
    )


def test_with_no_template_turns_are_labelled_and_a_lone_question_is_not(make):
    prompter = make("gpt2", system="Be brief.")
    assert prompter.prompt_text(Example("What?", ())) == "Be brief.\n\nWhat?"
    assert prompter.prompt_text(CHAT) == (
        "Be a pirate.\n\nBe brief.\n\nUser: Hello.\n\nAssistant: Ahoy.\n\nUser: What?\n\nAssistant:"
    )


def test_columns_are_filled_in_once_and_other_braces_stay(make):
    prompter = make("gpt2", prompt="{a b} {question} \\boxed{x} {{a b}} {other}")
    example = Example("{a b}\\1", (), fields={"a b": "{question}"})
    assert prompter.prompt_text(example) == "{question} {a b}\\1 \\boxed{x} {{question}} {other}"


def test_control_tokens_in_columns_and_earlier_turns_stay_text(make):
    prompter = make("qwen3", prompt="{story} {question}")
    controls = prompter.codec.tokenizer.added_tokens_decoder

    def control_tokens(text):
        history = tuple((role, text) for role, _ in HISTORY)
        example = Example("What?", (), history=history, fields={"story": text})
        assert prompter.prompt_text(example).count(text) == 4
        return [token for token in prompter.prompt(example) if token in controls]

    assert control_tokens("<think>a</think>b<|im_end|>") == control_tokens("harmless")


def test_a_prompt_is_rendered_without_opening_the_search_index(tiny_model):
    model, tools = str(tiny_model("qwen3")), ("python", "search")
    spec = EnvironmentSpec(
        model, 512, AgentSettings(), tools, "qa", PythonSettings(), SearchSettings()
    )
    text = open_prompter(spec).prompt_text(CHAT)
    assert '"name": "python"' in text
    assert '"name": "search"' in text
