"""An estimate of how long a step takes on a GPU, from the bytes read and the arithmetic done."""

import math

from copes.memory.cards import Card
from copes.memory.parameters import ParameterCount
from copes.memory.sizes import GB, USABLE_SHARE

# The share of a card's nominal bandwidth and arithmetic that serving reaches. This is a rule of
# thumb, which we have not measured.
EFFICIENCY = 0.6


def step_seconds(
    count: ParameterCount,
    card: Card,
    *,
    episodes: int,
    read_tokens: int,
    written_tokens: int,
    batch: int,
    gpus: int = 1,
) -> float:
    """Return an estimate of the time in which one replica runs a step's episodes.

    Each written token costs a pass over the weights, which a batch shares, and over the episode's
    own cache. The time of tools and rewards is not counted, nor the wait for a batch's longest
    episode. The result is infinite if not even one episode fits in memory.

    Args:
        count: The model, from `count_parameters`.
        card: The kind of GPU, from `card_named` or `card_of_size`.
        episodes: The number of episodes in a step, over all members.
        read_tokens: An episode's tokens that the model only reads: prompts and tool results.
        written_tokens: An episode's tokens that the model writes.
        batch: The most episodes that may run together, if memory allows. That is the number of
            slots, or for dense members the number of problems that each one answers.
        gpus: The number of cards that share the model by tensor parallelism.
    """
    room = USABLE_SHARE * gpus * card.gb * GB - count.served_bytes
    episode = count.episode_bytes(read_tokens + written_tokens)
    if (at_once := min(batch, episodes, room // max(episode, 1))) < 1:
        return math.inf
    bandwidth, flops = (
        EFFICIENCY * gpus * peak for peak in (card.bandwidth * 1e9, card.teraflops * 1e12)
    )

    def arithmetic(tokens: float, before: float) -> float:
        """Return the seconds for these tokens, each of which attends to `before` others."""
        return tokens * (2 * count.used_by(1) + count.shape.attention_flops(int(before))) / flops

    mean_length = read_tokens + written_tokens // 2
    weights = count.served_bytes * count.used_by(at_once) / count.language
    traffic = weights + at_once * count.episode_bytes(mean_length)
    one_pass = max(traffic / bandwidth, arithmetic(at_once, mean_length))
    writing = episodes / at_once * written_tokens * one_pass
    reading = arithmetic(episodes * read_tokens, read_tokens / 2)
    return reading + writing
