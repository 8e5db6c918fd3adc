"""Agent frameworks train with typed output on their defaults, changed only in their client."""

import asyncio
import os
from typing import Literal

import pytest
from pydantic import BaseModel
from transformers import AutoModelForCausalLM, AutoTokenizer, LlamaConfig, set_seed

import copes
from copes.runs.folder import Run
from tests.support import typed
from tests.support.tiny_models import build_tokenizer

pytestmark = pytest.mark.slow

os.environ.update(
    LANGSMITH_TRACING="false",
    LITELLM_LOCAL_MODEL_COST_MAP="True",
    PYDANTIC_AI_NO_BANNER="1",
)

Colour = Literal["red", "green"]


class Answer(BaseModel):
    colour: Colour


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    """A random model with a real vocabulary, in which the frameworks' long prompts fit."""
    folder = tmp_path_factory.mktemp("model")
    tokenizer = AutoTokenizer.from_pretrained("HuggingFaceTB/SmolLM2-135M-Instruct")
    tokenizer.chat_template = build_tokenizer("qwen2").chat_template
    sizes = {"hidden_size": 16, "intermediate_size": 32, "num_attention_heads": 2}
    config = LlamaConfig(
        vocab_size=len(tokenizer),
        num_hidden_layers=2,
        max_position_embeddings=8192,
        eos_token_id=tokenizer.eos_token_id,
        initializer_range=0.2,
        **sizes,
    )
    set_seed(0)
    AutoModelForCausalLM.from_config(config).save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return folder


def with_pydantic_ai():
    from pydantic_ai import Agent
    from pydantic_ai.models.openai import OpenAIChatModel
    from pydantic_ai.providers.openai import OpenAIProvider

    async def answer(client, question):
        model = OpenAIChatModel("any", provider=OpenAIProvider(openai_client=client))
        return (await Agent(model, output_type=Answer).run(question)).output.colour

    return answer


def with_langgraph():
    from langchain.agents import create_agent
    from langchain_openai import ChatOpenAI

    async def answer(client, question):
        model = ChatOpenAI(model="any", base_url=str(client.base_url), api_key=client.api_key)
        graph = create_agent(model, response_format=Answer)
        return (await graph.ainvoke({"messages": [question]}))["structured_response"].colour

    return answer


def with_smolagents():
    from smolagents import FinalAnswerTool, OpenAIModel, ToolCallingAgent

    class FinalColour(FinalAnswerTool):
        inputs = {  # noqa: RUF012
            "answer": {"type": "string", "enum": ["red", "green"], "description": "The colour."}
        }

    async def answer(client, question):
        model = OpenAIModel("any", api_base=str(client.base_url), api_key=client.api_key)
        agent = ToolCallingAgent([FinalColour()], model, max_steps=2, verbosity_level=-1)
        return str(await asyncio.to_thread(agent.run, question))

    return answer


def with_dspy():
    import dspy

    class Choose(dspy.Signature):
        question: str = dspy.InputField()
        colour: Colour = dspy.OutputField()

    async def answer(client, question):
        address = {"api_base": str(client.base_url), "api_key": client.api_key}
        model = dspy.LM("openai/gpt-4o", cache=False, **address)
        with dspy.context(lm=model, adapter=dspy.JSONAdapter()):
            return (await dspy.Predict(Choose).acall(question=question)).colour

    return answer


def with_the_agents_sdk():
    from agents import Agent, OpenAIResponsesModel, Runner

    async def answer(client, question):
        agent = Agent("painter", model=OpenAIResponsesModel("any", client), output_type=Answer)
        return (await Runner.run(agent, question)).final_output.colour

    return answer


@pytest.mark.parametrize(
    "framework", [with_pydantic_ai, with_langgraph, with_smolagents, with_dspy, with_the_agents_sdk]
)
def test_it_trains_and_a_spent_budget_ends_only_the_episode(model, tmp_path, capsys, framework):
    answer, colours = framework(), []

    async def rollout(client, row):
        colours.append(await answer(client, row["question"]))
        return {"red": 0.5, "green": 1.0}.get(colours[-1], 0.0)

    def rewards(name, max_tokens):
        keys = {"rollout": rollout, "adapter.rank": 1, "agent.max_tokens": max_tokens}
        keys |= {"model": model, "engine": "transformers", "out": tmp_path / name}
        return Run.open(copes.train(**typed.KEYS | keys).folder).ledger.steps[0].rewards

    # A random model may spend its whole budget on parallel calls, and then scores 0.
    assert sorted(rewards("typed", 1000))[2] >= 0.5
    assert len(colours) >= 2 and set(colours) <= {"red", "green"}
    assert rewards("cut", 2) == (0,) * 4
    assert "global random numbers" not in capsys.readouterr().err
