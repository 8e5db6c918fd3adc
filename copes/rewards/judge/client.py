"""Asks the judge about a group, splits one that does not fit, and waits out an outage."""

import json
import random
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import suppress
from itertools import count
from statistics import fmean
from typing import Any
from urllib.parse import urlsplit

import openai
import urllib3

from copes.errors import UserError, first_line
from copes.redaction import REDACTED
from copes.rewards.judge.prompt import (
    Judgement,
    Transcript,
    answer_format,
    read_answer,
    request_messages,
)
from copes.rewards.judge.settings import JudgeSettings
from copes.rewards.protocol import LEVEL, GraderError
from copes.utils.caller import DEFAULT_TIMEOUT

# For a failure that waiting is unlikely to cure.
QUICK_RETRIES = 2
NO_FREE_SPACES = (
    """--structured-outputs-config '{"backend": "xgrammar", "disable_any_whitespace": true}'"""
)
TIE = Judgement(LEVEL, "")

# Servers word a full context in many ways, but agree on these statuses.
_TOO_LONG_STATUSES = (400, 413, 422)
_WRONG_SETTING = {
    401: "check the key in judge.api_key_env",
    404: "check judge.url and judge.model",
}


class _RequestTooLong(GraderError):
    """A request with fewer episodes may succeed."""


class _Retryable(GraderError):
    is_outage = False
    """Whether it is an outage, which is worth all the pauses."""


class Judge:
    """Any thread may use it. A call adds its `judge.*` counts to the `usage` that it is given."""

    def __init__(
        self, settings: JudgeSettings, pauses: Sequence[float], timeout: float | None = None
    ) -> None:
        """`pauses` are the seconds before each further try of a request."""
        assert settings.rubric and settings.url and settings.model
        self._rubric, self._model, self._key = settings.rubric, settings.model, settings.api_key()
        self._name = f"the judge at {settings.url}"
        self._pauses = pauses
        self._timeout = timeout or DEFAULT_TIMEOUT
        self._not_before = 0.0
        self._has_answered = False
        self._is_down = False
        self._closed = threading.Event()
        is_local = urlsplit(settings.url).hostname in ("127.0.0.1", "localhost", "::1")
        self._client = openai.OpenAI(
            base_url=settings.url,
            api_key=self._key or "none",  # Or the client would send OPENAI_API_KEY.
            timeout=openai.Timeout(self._timeout, connect=min(self._timeout, 30)),
            max_retries=0,  # Its own retries would leave our other requests to press on.
            http_client=openai.DefaultHttpxClient(trust_env=not is_local),
        )

    def compare(
        self, transcripts: Sequence[Transcript], seed: int | None, usage: Counter[str]
    ) -> list[Judgement]:
        """Return a judgement for each transcript. They are shown in the order that `seed` gives.

        Raises:
            GraderError: The judge did not score them all.
            UserError: The address, the model or the key is wrong.
        """
        keys = [json.dumps(each) for each in transcripts]
        distinct = list(dict(zip(keys, transcripts, strict=True)).items())
        if len(distinct) < 2:
            return [TIE] * len(keys)
        if seed is not None:
            random.Random(seed).shuffle(distinct)
        judgements = self._judge_or_split([transcript for _, transcript in distinct], usage)
        by_key = {key: each for (key, _), each in zip(distinct, judgements, strict=True)}
        return [by_key[key] for key in keys]

    @property
    def is_closed(self) -> bool:
        return self._closed.is_set()

    def close(self) -> None:
        self._closed.set()
        self._client.close()

    def _judge_or_split(
        self, transcripts: Sequence[Transcript], usage: Counter[str]
    ) -> list[Judgement]:
        size = len(transcripts)
        try:
            return self._ask(transcripts, usage)
        except _RequestTooLong as error:
            if size == 2:
                raise GraderError(f"{error} on two episodes: is its context too short?") from None
        # The halves of an odd number share their middle episode, so that neither has only one.
        halves = range((size + 1) // 2), range(size // 2, size)
        judged = [self._judge_or_split([transcripts[at] for at in half], usage) for half in halves]
        # Scores compare only within a request, so each half is moved to the same mean.
        level = fmean(each.score for half in judged for each in half)
        scores, reasons = defaultdict(list), {}
        for half, judgements in zip(halves, judged, strict=True):
            shift = level - fmean(each.score for each in judgements)
            for at, each in zip(half, judgements, strict=True):
                scores[at].append(each.score + shift)
                reasons[at] = each.reason
        return [Judgement(fmean(scores[at]), reasons[at]) for at in range(size)]

    def _ask(self, transcripts: Sequence[Transcript], usage: Counter[str]) -> list[Judgement]:
        pause = 0.0
        for tries in count():
            self._wait(pause)
            try:
                judgements = self._read(self._send(transcripts, usage), len(transcripts), usage)
            except _Retryable as error:
                uses_all_retries = error.is_outage and not self._is_down
                if tries >= len(self._pauses) or (tries >= QUICK_RETRIES and not uses_all_retries):
                    self._is_down |= error.is_outage
                    raise GraderError(str(error)) from None
                pause = self._pauses[tries]
            else:
                self._has_answered, self._is_down = True, False
                break
        return judgements

    def _wait(self, pause: float) -> None:
        """Wait for `pause` seconds, and for as long as the server has asked of any request."""
        until = time.monotonic() + pause
        while (left := max(until, self._not_before) - time.monotonic()) > 0:
            if left > max(self._timeout, pause):
                raise GraderError(f"{self._name} asks to wait for {left:,.0f} s: resume after that")
            if self._closed.wait(left):
                break
        if self.is_closed:
            raise GraderError(f"{self._name} was not asked, since the run has stopped")

    def _send(self, transcripts: Sequence[Transcript], usage: Counter[str]) -> str:
        # Nothing else is set, since reasoning models refuse a temperature and need many tokens.
        request: dict[str, Any] = {
            "model": self._model,
            "messages": request_messages(self._rubric, transcripts),
            "response_format": answer_format(len(transcripts)),
        }
        usage["judge.requests"] += 1
        try:
            return str(self._client.chat.completions.with_raw_response.create(**request).text)
        except openai.APIStatusError as error:
            status = error.status_code
            said = f"{self._name} answered HTTP {status} ({self._quoted(error.response.text)})"
            if status in _WRONG_SETTING:
                raise UserError(f"{said}: {_WRONG_SETTING[status]}") from None
            if status in _TOO_LONG_STATUSES:
                raise _RequestTooLong(said) from None
            seconds = _retry_after(error.response.headers.get("Retry-After", "0"))
            self._not_before = max(self._not_before, time.monotonic() + seconds)
            failure = _Retryable(said)
            failure.is_outage = status in (408, 429) or status >= 500
        except openai.APIConnectionError as error:
            cause = self._quoted(first_line(error.__cause__ or error))
            failure = _Retryable(f"{self._name} did not answer ({cause})")
            failure.is_outage = self._has_answered and not isinstance(error, openai.APITimeoutError)
        raise failure

    def _read(self, body: str, size: int, usage: Counter[str]) -> list[Judgement]:
        try:
            reply = json.loads(body)
            for kind in ("prompt_tokens", "completion_tokens"):
                usage[f"judge.{kind}"] += int((reply.get("usage") or {}).get(kind) or 0)
            choice = reply["choices"][0]
            text, refusal = choice["message"].get("content"), choice["message"].get("refusal")
            finish = choice.get("finish_reason")
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError):
            raise _Retryable(
                f"{self._name} sent no chat completion ({self._quoted(body)})"
            ) from None
        if refusal or finish == "content_filter":
            raise _Retryable(f"{self._name} refused ({self._quoted(str(refusal or finish))})")
        if judgements := read_answer(str(text), size):
            return [each._replace(reason=self._without_key(each.reason)) for each in judgements]
        if finish == "length" and str(text)[-16:].isspace():
            # Another try or a smaller group would cost the whole context again.
            raise GraderError(
                f"{self._name} wrote spaces until its context was full, which the JSON format "
                f"allows: use a stronger judge, or start vLLM with {NO_FREE_SPACES}"
            )
        if finish == "length" and size > 2:
            raise _RequestTooLong(f"{self._name} ran out of tokens")
        raise _Retryable(f"{self._name} gave no score for each episode ({self._quoted(str(text))})")

    def _without_key(self, text: str) -> str:
        """Take the key out of the server's text, since a proxy may have echoed it."""
        return text.replace(self._key, REDACTED) if self._key else text

    def _quoted(self, text: str) -> str:
        return f"{' '.join(self._without_key(text).split())!r:.300}"


def _retry_after(header: str) -> float:
    """Return the seconds to wait, from a number, which may be a fraction, or from a date."""
    with suppress(ValueError):
        return float(header)
    with suppress(urllib3.exceptions.InvalidHeader):
        return urllib3.Retry().parse_retry_after(header)
    return 0.0
