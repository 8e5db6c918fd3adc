import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from copes.data.example import Example
from copes.rewards.extraction import Extraction, extract, training_reward
from copes.rewards.qa import QATask

PIECES = ["<answer>", "</answer>", "\\boxed{", "\\boxed ", "\\fbox{", "{", "}", "\\", "$", " ", "7"]
noise = st.lists(st.sampled_from(PIECES) | st.text(max_size=3), max_size=30).map("".join)
values = st.recursive(
    st.sampled_from(["1", "x+2", r"\{", r"\}", r"\pi"]),
    lambda inner: st.tuples(inner, inner).map(lambda pair: r"\frac{{{}}}{{{}}}".format(*pair)),
)


@pytest.mark.parametrize(
    ("outputs", "expected"),
    [
        (["<answer>\\boxed{1}</answer>", "\\boxed{2}"], ("1", True, True)),
        (["<answer>1</answer>", "<answer>2</answer>"], ("2", True, False)),
        (["\\boxed{1} <answer> 2 </answer>"], ("2", True, True)),
        (["<answer>1<answer>2</answer>3</answer>"], ("2", True, False)),
        (["<answer>1", "</answer>"], ("<answer>1\n</answer>", False, False)),
        (["\\boxed{1}", "\\boxed{2"], ("1", False, True)),
        (["\\boxed{1} goes in \\boxed{}, in \\boxed form"], ("1", False, True)),
        (["\\boxed{\\boxed{1}}"], ("1", False, True)),
        (["$\\boxed 12$"], ("12", False, True)),
        (["\\framebox {\\{1,2\\}}"], ("\\{1,2\\}", False, True)),
        (["\\\\boxed{1}"], ("1", False, True)),
        (["<answer></answer>"], ("", True, False)),
        ([], ("", False, False)),
    ],
)
def test_the_papers_order_of_preference_holds(outputs, expected):
    assert extract(outputs) == Extraction(*expected)


DRAFT = "<answer>\\boxed{1}</answer>"


@pytest.mark.parametrize(
    ("outputs", "expected"),
    [
        ([f"<think>{DRAFT}</think> \\boxed{{2}}"], ("2", False, True)),
        ([f"{DRAFT} no.</think> \\boxed{{2}}"], ("2", False, True)),
        ([f"<think>{DRAFT}</think> It is 2."], ("It is 2.", False, False)),
        ([f"<think>{DRAFT}</think><answer>2</answer>"], ("2", True, False)),
        ([f"<think>{DRAFT}</think>", "\\boxed{2}"], ("2", False, True)),
        ([f"<think>{DRAFT}", DRAFT, "</think>\\boxed{2}"], ("2", False, True)),
        (["a</think>b", f"{DRAFT}</think>\\boxed{{2}}"], ("2", False, True)),
        ([f"\\boxed{{2}} <think>{DRAFT}"], ("2", False, True)),
        ([f"[THINK]{DRAFT}[/THINK]2"], ("2", False, False)),
        ([f"<reasoning>{DRAFT}</reasoning>2"], ("2", False, False)),
        ([f"<|channel|>analysis{DRAFT}<|channel|>final<|message|>2"], ("2", False, False)),
        # With nothing said after it, the reasoning holds the only answer.
        ([f"<think>{DRAFT}"], ("1", True, True)),
        ([f"<think>{DRAFT}", "Done.</think>\n"], ("1", True, True)),
        ([f"<think>a</think>{DRAFT}</think> Done."], ("1", True, True)),
        ([f"{DRAFT}<think>\\boxed{{2}}?</think> Done."], ("1", True, True)),
    ],
)
def test_an_answer_in_the_reasoning_never_beats_the_final_one(outputs, expected):
    assert extract(outputs) == Extraction(*expected)


@pytest.mark.parametrize(
    ("score", "block", "box", "used_tool", "reward"),
    [
        (1, True, True, True, 1.1),
        (0.4, True, True, True, 0.5),
        (0, True, True, True, 0),
        (1, True, False, True, 0.6),
        (1, False, True, False, 0.5),
        (0, False, False, True, -1),
    ],
)
def test_the_reward_is_score_plus_bonus_less_format(score, block, box, used_tool, reward):
    assert training_reward(score, Extraction("", block, box), used_tool) == pytest.approx(reward)


@given(st.lists(noise, max_size=3))
def test_any_text_gives_a_piece_of_itself(outputs):
    assert extract(outputs).text in "\n".join(outputs)


@given(noise, values, noise)
def test_the_last_block_wins_whatever_surrounds_it(before, value, after):
    after = after.replace("</answer>", "</>")
    text = f"{before}<answer>\\boxed{{{value}}}</answer>{after}"
    assert extract([before, text]) == Extraction(value, True, True)


@pytest.mark.parametrize(
    "piece", [*PIECES, "\\boxed{}", "\\boxed{a}", "\\boxed 1.", "\\text{", "\u0323\u0301", "the "]
)
def test_time_is_linear_up_to_128k_tokens(piece):
    def seconds(characters):
        text = "\\boxed" + piece * (characters // len(piece)) + "}" * 9
        start = time.process_time()
        QATask().grade(Example("", ("gold",)), [text], False)
        return time.process_time() - start

    # Sixteen times the text would take a quadratic method 256 times as long.
    assert seconds(2**19) < 64 * max(seconds(2**15), 0.002)
