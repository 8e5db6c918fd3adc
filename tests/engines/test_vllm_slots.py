"""The table of which member has which LoRA slot."""

from dataclasses import replace

import pytest

from copes import CoPES
from copes.engines.protocol import EngineError, LowRankSpec, Request
from copes.engines.vllm.slots import SlotTable

FIRST, SECOND, THIRD, _ = CoPES(4, 1, rank=2).ask(0)


@pytest.fixture
def table():
    full = SlotTable(LowRankSpec(rank=2, slots=2))
    full.add(FIRST)
    full.add(SECOND)
    return full


def test_a_slot_is_written_once_for_each_member_that_takes_it(table):
    assert table.take_unwritten() == {0: FIRST, 1: SECOND}
    assert table.take_unwritten() == {}
    table.remove(FIRST)
    table.add(THIRD)
    assert table.take_unwritten() == {0: THIRD}
    requests = [Request((1,), 1, member=member) for member in (THIRD, SECOND, None)]
    assert [table.admit(key, request) for key, request in enumerate(requests)] == [0, 1, None]


@pytest.mark.parametrize("end", [lambda table: table.finish(7), SlotTable.abort])
def test_a_member_keeps_its_slot_until_its_requests_end(table, end):
    table.admit(7, Request((1,), 1, member=FIRST))
    with pytest.raises(EngineError, match="still has a request"):
        table.remove(FIRST)
    end(table)
    table.remove(FIRST)
    assert table.take_unwritten() == {1: SECOND}


@pytest.mark.parametrize(
    ("misuse", "message"),
    [
        (lambda table: table.add(THIRD), "all 2 slots are taken"),
        (lambda table: table.add(FIRST), "has a slot already"),
        (lambda table: table.add(replace(THIRD, rank=1)), "rank 1 does not fit slots of rank 2"),
        (lambda table: table.admit(0, Request((1,), 1, member=THIRD)), "has no slot"),
        (lambda table: table.admit(0, Request((1, 2), 1, base_tokens=1)), "every token"),
        (lambda _: SlotTable(None).add(FIRST), "started without slots"),
    ],
)
def test_a_request_never_runs_as_another_member_than_its_own(table, misuse, message):
    with pytest.raises(EngineError, match=message):
        misuse(table)
