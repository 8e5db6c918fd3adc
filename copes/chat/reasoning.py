"""The marks with which a model sets its reasoning apart from its reply."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ReasoningMarks:
    opening: str
    closing: str
    before_reply: str = ""
    """What opens the reply, with or without reasoning before it."""

    def is_open_in(self, prompt: str) -> bool:
        """Return whether the template has begun the reasoning for the model."""
        return prompt.rstrip().endswith(self.opening.rstrip())

    def split(self, turn: str, prompt: str) -> tuple[str | None, str]:
        """Return a turn's reasoning, or None if it has none, and the rest."""
        reasoning, rest = None, turn
        if self.is_open_in(prompt) or turn.lstrip().startswith(self.opening):
            reasoning, _, rest = turn.lstrip().removeprefix(self.opening).partition(self.closing)
            reasoning, rest = reasoning.strip(), rest.lstrip()
        return reasoning, rest.removeprefix(self.before_reply)


_KNOWN = {
    # By what shows them in a template's source.
    "<|channel|>analysis": ReasoningMarks(
        "<|channel|>analysis<|message|>",
        "<|end|><|start|>assistant",
        "<|channel|>final<|message|>",
    ),
    "<|channel>thought": ReasoningMarks("<|channel>thought", "<channel|>"),
    "</seed:think>": ReasoningMarks("<seed:think>", "</seed:think>"),
    "[/THINK]": ReasoningMarks("[THINK]", "[/THINK]"),
    "<think>": ReasoningMarks("<think>", "</think>"),
    "</think>": ReasoningMarks("<think>", "</think>"),
}


def reasoning_marks(template_source: str) -> ReasoningMarks | None:
    """Return the template's marks. A model whose template has none is taken not to reason."""
    return next((marks for sign, marks in _KNOWN.items() if sign in template_source), None)
