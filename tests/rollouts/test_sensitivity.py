"""The probe of sigma, on a model whose log-odds move by a known amount."""

import math
import random
from types import SimpleNamespace

import pytest

from copes.errors import UserError
from copes.rollouts.sensitivity import unit_sigma

UNIT = 0.05


def model_with(certain_share):
    """A member of scale UNIT moves each token's log-odds by a standard normal."""

    def logprobs(tokens, member):
        noise, size = random.Random(member and member.seed), member.scale / UNIT if member else 0
        odds = (30 if place < certain_share * len(tokens) else 1 for place in range(len(tokens)))
        return [-math.log1p(math.exp(-each - size * noise.gauss())) for each in odds]

    return SimpleNamespace(logprobs=logprobs, member_rank=None)


@pytest.mark.parametrize("certain_share", [0, 0.25, 0.75])
def test_tokens_of_which_the_model_is_certain_do_not_raise_sigma(certain_share):
    found = unit_sigma(model_with(certain_share), [range(400)])
    assert found == pytest.approx(UNIT, rel=0.1)


def test_a_model_that_is_certain_of_everything_is_named():
    with pytest.raises(UserError, match="certain of every token"):
        unit_sigma(model_with(1), [range(20)])
