"""Text to tokens and back, and the tokens with which a chat template ends the assistant's turn."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from copes.chat.template import ChatTemplate
from copes.utils.textfiles import without_surrogates

# Unicode's noncharacters, which are set aside for a program's own use.
_SEAM = "\ufdd0\ufdd1"
_PIECE = 2**14
# More than a cut adds, by splitting a word or a control token's name and starting another.
_TOKENS_PER_CUT = 64


class Codec:
    def __init__(self, tokenizer: Any, context_length: int | None = None) -> None:
        self.tokenizer = tokenizer
        self._context_length = context_length
        # `<tool_call>` and `<think>` steer the model too, though they are not marked as special.
        controls = {
            index: token.content
            for index, token in tokenizer.added_tokens_decoder.items()
            if len(token.content) > 1 and (token.special or token.content[0] in "<[")
        }
        self.control_tokens = frozenset(controls)
        self._control_start = re.compile(
            f"(?={'|'.join(map(re.escape, controls.values())) or '(?!)'}).", re.S
        )

    def quote(self, text: str) -> str:
        """Put a seam into each control token's name; `encode` lets no token span a seam."""
        return self._control_start.sub(rf"\g<0>{_SEAM}", without_surrogates(text))

    def encode(self, text: str) -> list[int]:
        """Return a text's tokens or, if it is long and cannot fit, enough to fill the context.

        A tokenizer takes hundreds of bytes for each character, so such a text is found out a piece
        at a time. Any other is encoded whole, since a cut changes the tokens around it.
        """
        if self._context_length and len(text) > _PIECE:
            tokens: list[int] = []
            for count, start in enumerate(range(0, len(text), _PIECE), 1):
                tokens += self._encode(text[start : start + _PIECE])
                if len(tokens) - count * _TOKENS_PER_CUT > self._context_length:
                    return tokens[: self._context_length]
        return self._encode(text)

    def _encode(self, text: str) -> list[int]:
        return [
            token
            for piece in text.split(_SEAM)
            for token in self.tokenizer.encode(piece, add_special_tokens=False, verbose=False)
        ]

    def decode(self, tokens: Sequence[int]) -> str:
        text: str = self.tokenizer.decode(list(tokens))
        return text

    def opening_tokens(self) -> list[int]:
        """Return the tokens that precede a plain text. A chat template writes these itself."""
        start = self.tokenizer.bos_token_id
        return [start] if self.tokenizer.encode("a")[:1] == [start] else []


@dataclass(frozen=True)
class TurnEnd:
    tokens: tuple[int, ...] = ()
    stop: tuple[str, ...] = ()
    """Stop strings, for a template that has no token for it."""


def find_turn_end(template: ChatTemplate, codec: Codec, tool_turns: bool) -> TurnEnd:
    """Find the first control token that can follow the assistant's text, but is never within it."""
    within = set(codec.encode(template.after_reasoning())) & codec.control_tokens
    last = template.after_answer(None).strip()
    roles = (None, "user", "tool") if tool_turns else (None, "user")
    tokens, stop = set(), set()
    for role in roles:
        text = template.after_answer(role)
        found = (t for t in codec.encode(text) if t not in within and codec.decode([t]).strip())
        if (first := next(found, -1)) in codec.control_tokens:
            tokens.add(first)
        elif role is not None:
            # What closes the turn, if anything does, and otherwise what opens the next.
            stop.add(last if last and text.lstrip().startswith(last) else text.rstrip())
    return TurnEnd(tuple(sorted(tokens)), tuple(sorted(stop - {""})))
