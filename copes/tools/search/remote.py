"""A client for Search-R1's retrieval server, and the batching of queries that arrive together."""

import json
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from queue import SimpleQueue
from typing import Generic, TypeVar
from urllib.parse import urlsplit

import urllib3

from copes.redaction import redacted, scrubbed
from copes.tools.protocol import ToolError
from copes.tools.search.passages import Hit, to_passage
from copes.utils.addresses import split_login

Query = TypeVar("Query")
Found = TypeVar("Found")

_TRANSIENT_STATUSES = (408, 429, 500, 502, 503, 504)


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


class Remote:
    """Sends one request at a time, because that server's GPU index is not thread-safe."""

    def __init__(self, url: str, timeout: float, retries: int) -> None:
        parts = urlsplit(url)
        url = url if parts.path.strip("/") else parts._replace(path="/retrieve").geturl()
        self._shown = redacted(url)
        self._url, headers = split_login(url)
        self._tries = retries + 1
        policy = urllib3.Retry(
            total=retries,
            allowed_methods=["POST"],  # A search changes nothing, so it is safe to send again.
            status_forcelist=_TRANSIENT_STATUSES,
            backoff_factor=0.5,
            backoff_max=30,
            respect_retry_after_header=False,
        )
        self._pool = urllib3.PoolManager(headers=headers, timeout=timeout, retries=policy)
        self._batcher = Batcher(self._retrieve)

    def search(self, query: str, top_k: int) -> list[Hit]:
        return self._batcher.search(query, top_k) if query.strip() else []

    def close(self) -> None:
        self._pool.clear()

    def _retrieve(self, queries: Sequence[str], top_k: int) -> list[list[Hit]]:
        # That server mishandles return_scores=false.
        request = {"queries": queries, "topk": top_k, "return_scores": True}
        try:
            response = self._pool.request("POST", self._url, json=request, redirect=False)
        except urllib3.exceptions.HTTPError as error:
            raise ToolError(
                f"the search server {self._shown} failed {self._tries} times "
                f"({getattr(error, 'reason', error)}): check that it is running"
            ) from None
        try:
            if response.status != 200:
                raise ValueError(f"status {response.status}")
            results = json.loads(response.data)["result"]
            if len(results) != len(queries):
                raise ValueError(f"{len(results)} results for {len(queries)} queries")
            return [
                [Hit(*to_passage(hit["document"]), float(hit["score"])) for hit in found[:top_k]]
                for found in results
            ]
        except (ValueError, TypeError, KeyError, RecursionError) as error:
            answer = scrubbed(response.data[:4096].decode(errors="replace"))
            raise ToolError(
                f"{self._shown} did not answer as Search-R1's /retrieve does ({error!r}, in "
                f"{answer!r:.100}): check the address"
            ) from None
