"""Question answering, scored by Accuracy, exact match and token F1."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

from copes.data.example import Example
from copes.rewards.extraction import (
    FORMAT_PENALTY,
    extract,
    read_choice,
    stated_answer,
    training_reward,
)
from copes.rewards.protocol import EpisodeView, Grade
from copes.utils.latex import without_latex

_LETTER = re.compile("[A-J]")
_ARTICLES = frozenset({"a", "an", "the"})
# The accents of Latin, Greek and Cyrillic. Other scripts' marks are vowels or change the letter.
_DIACRITICS = re.compile("[\u0300-\u036f\u1ab0-\u1aff\u1dc0-\u1dff\ufe20-\ufe2f]")
_STROKES = str.maketrans("øłđħŧı", "oldhti")  # Unicode does not decompose these.


class QATask:
    def __init__(self, format_penalty: float = FORMAT_PENALTY) -> None:
        self._format_penalty = format_penalty

    def grade(
        self,
        example: Example,
        outputs: Sequence[str],
        used_tool: bool,
        episode: EpisodeView | None = None,
    ) -> Grade:
        extraction = extract(outputs)
        prediction = without_latex(extraction.text)
        words = _words(prediction)
        scores = [_scores(words, _words(without_latex(gold))) for gold in example.answers]
        if any(map(_LETTER.fullmatch, example.answers)):
            scores = [dict.fromkeys(scores[0], float(_is_chosen(prediction, example.answers)))]
        best = {name: max(each[name] for each in scores) for name in scores[0]}
        reward = training_reward(best["f1"], extraction, used_tool, self._format_penalty)
        return Grade(prediction, best["f1"], reward, best)

    def close(self) -> None:
        """Nothing is held."""


def _is_chosen(prediction: str, golds: Sequence[str]) -> bool:
    """Grade multiple choice, where the words shared with a wrong choice must earn nothing."""

    def plain(text: str) -> list[str]:
        return _words(without_latex(text).rstrip("."))

    texts = [plain(gold) for gold in golds if not _LETTER.fullmatch(gold)]
    stated = stated_answer(prediction)
    if plain(prediction) in texts or plain(stated) in texts:
        return True
    choice = read_choice(stated)
    if choice is None or choice.letter not in golds:
        return False
    return not choice.text or not texts or plain(choice.text) in texts


def _words(text: str) -> list[str]:
    if not text.isascii():
        # A character at a time: normalising a long run of combining marks takes quadratic time.
        text = "".join(unicodedata.normalize("NFKD", character) for character in text)
    return _DIACRITICS.sub("", text.casefold()).translate(_STROKES).split()


def _scores(predicted: list[str], gold: list[str]) -> dict[str, float]:
    if _ARTICLES.issuperset(gold):
        # Such as "The The": removing them would leave an empty text, found in any prediction.
        return dict.fromkeys(("accuracy", "em", "f1"), float(bool(gold) and predicted == gold))
    predicted = [word for word in predicted if word not in _ARTICLES]
    gold = [word for word in gold if word not in _ARTICLES]
    shared = (Counter(predicted) & Counter(gold)).total()
    return {
        "accuracy": float(" ".join(gold) in " ".join(predicted)),
        "em": float(predicted == gold),
        "f1": 2 * shared / (len(predicted) + len(gold)),
    }
