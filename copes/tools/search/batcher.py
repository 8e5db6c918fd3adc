"""Answers the queries that arrive together in one call."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from queue import SimpleQueue
from typing import Generic, TypeVar

Query = TypeVar("Query")
Found = TypeVar("Found")


class Batcher(Generic[Query, Found]):
    """Calls `search_all(queries, top_k)` from one thread at a time, with every waiting query."""

    def __init__(self, search_all: Callable[[Sequence[Query], int], list[list[Found]]]) -> None:
        self._search_all = search_all
        self._waiting: SimpleQueue[tuple[Query, int, Future[list[Found]]]] = SimpleQueue()
        self._turn = threading.Lock()

    def search(self, query: Query, top_k: int) -> list[Found]:
        answer: Future[list[Found]] = Future()
        self._waiting.put((query, top_k, answer))
        with self._turn:
            if not answer.done():
                self._answer_all_waiting()
        return answer.result()[:top_k]

    def _answer_all_waiting(self) -> None:
        batch = [self._waiting.get() for _ in range(self._waiting.qsize())]
        queries, counts, answers = zip(*batch, strict=True)
        try:
            results = self._search_all(queries, max(counts))
        except BaseException as error:
            for answer in answers:
                answer.set_exception(error)
            raise
        for answer, found in zip(answers, results, strict=True):
            answer.set_result(found)
