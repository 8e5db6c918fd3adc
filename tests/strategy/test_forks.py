import random
from statistics import correlation

import pytest

from copes.strategy.forks import LOGIT_UNIT, Fork, ForkedEpisode, fork_credit


def test_a_member_that_leaned_further_gets_more_credit():
    logit_margins = {0: -3, 1: -1, 2: 1, 3: 3}
    episodes = {
        m: ForkedEpisode(margin > 0, [Fork(7, margin > 0, [0, margin])])
        for m, margin in logit_margins.items()
    }
    # The least-squares line through (-3, -0.5), (-1, -0.5), (1, 0.5) and (3, 0.5).
    assert fork_credit(episodes) == pytest.approx({0: -0.6, 1: -0.2, 2: 0.2, 3: 0.6})


def test_members_whose_leads_look_alike_keep_their_choices_values():
    episodes = {member: ForkedEpisode(4 * member, [Fork(7, member, [0, 0])]) for member in (0, 1)}
    assert fork_credit(episodes) == {0: -2, 1: 2}


@pytest.mark.parametrize(
    ("rewards", "choices"), [((0.1 + 0.2, 0.3, 0.3), (0, 1, 1)), ((0, 0.1, 0.7), (1, 1, 1))]
)
def test_a_fork_that_decided_nothing_gives_no_credit(rewards, choices):
    episodes = {m: ForkedEpisode(rewards[m], [Fork(7, choices[m], [0, m])]) for m in range(3)}
    assert fork_credit(episodes | {3: ForkedEpisode(1, [])}) == dict.fromkeys(range(4), 0)


def game(members):
    """Three choices in a row. The second token pays at the first two, and the last is idle."""
    draw, episodes, merits = random.Random(0), {}, []
    for member in range(members):
        text, forks, logits = 1, [], [draw.gauss(-1, 1) for _ in range(3)]
        for logit in logits:
            forks.append(Fork(text, int(logit > 0), [0, round(logit / LOGIT_UNIT)]))
            text = 2 * text + forks[-1].chosen
        episodes[member] = ForkedEpisode(forks[0].chosen + forks[1].chosen, forks)
        merits.append(logits[0] + logits[1])
    return episodes, merits


def test_credit_follows_a_members_merit_more_closely_than_its_reward():
    episodes, merits = game(400)
    assert correlation([episode.reward for episode in episodes.values()], merits) < 0.75
    assert correlation(list(fork_credit(episodes).values()), merits) > 0.95


def test_the_order_in_which_episodes_ended_changes_no_bit():
    episodes, _ = game(50)
    assert fork_credit(dict(reversed(episodes.items()))) == fork_credit(episodes)
