"""Which low-rank member has which of vLLM's LoRA slots, kept in the trainer's process."""

from copes.engines.protocol import EngineError, LowRankSpec, Request
from copes.strategy import Member


class SlotTable:
    """Adding and removing a member cost no call: its slot is written with the next step."""

    def __init__(self, spec: LowRankSpec | None) -> None:
        self.size = spec.slots if spec else 0
        self._rank = spec.rank if spec else None
        self._free = list(reversed(range(self.size)))
        self._slots: dict[Member, int] = {}
        self._unwritten: dict[int, Member] = {}
        self._unfinished: dict[int, Member] = {}

    def add(self, member: Member) -> None:
        self.check_rank(member)
        if member in self._slots:
            raise EngineError(f"member {member.index} has a slot already: add it once")
        if not self._free:
            raise EngineError(f"all {self.size} slots are taken: remove a member first")
        slot = self._slots[member] = self._free.pop()
        self._unwritten[slot] = member

    def remove(self, member: Member) -> None:
        slot = self._slot_of(member)
        if member in self._unfinished.values():
            raise EngineError(f"member {member.index} still has a request: finish or abort it")
        del self._slots[member]
        self._unwritten.pop(slot, None)
        self._free.append(slot)

    def admit(self, key: int, request: Request) -> int | None:
        """Return the slot in which the request runs, or None for the base."""
        if request.base_tokens:
            raise EngineError("vLLM applies a member to every token: leave base_tokens at 0")
        if request.member is None:
            return None
        slot = self._slot_of(request.member)
        self._unfinished[key] = request.member
        return slot

    def finish(self, key: int) -> None:
        self._unfinished.pop(key, None)

    def abort(self) -> None:
        self._unfinished.clear()

    def take_unwritten(self) -> dict[int, Member]:
        unwritten, self._unwritten = self._unwritten, {}
        return unwritten

    def check_all_free(self) -> None:
        if self._slots:
            raise EngineError(f"{len(self._slots)} slots are taken: remove every member first")

    def check_rank(self, member: Member) -> None:
        if self._rank is None:
            raise EngineError("vLLM was started without slots: start it with low_rank")
        if member.rank != self._rank:
            raise EngineError(
                f"a member of rank {member.rank} does not fit slots of rank {self._rank}: "
                "start vLLM with the strategy's rank"
            )

    def _slot_of(self, member: Member) -> int:
        if member not in self._slots:
            raise EngineError(f"member {member.index} has no slot: add it first")
        return self._slots[member]
