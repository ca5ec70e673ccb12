"""Cuts free text into tokens. A stored model names its tokeniser, so none of these may ever change."""

import re
import unicodedata
from collections.abc import Callable
from functools import cache
from itertools import pairwise

_SYLLABIC = "\u3005\u3400-\u4dbf\u4e00-\u9fff\uf900-\ufaff\U00020000-\U000323af"  # Han
_ALPHABETIC = "\u0e00-\u0eff\u0f00-\u0fff\u1000-\u109f\u1780-\u17ff\u3041-\u30ff"  # Thai to Khmer, and kana
_HANGUL = "\uac00-\ud7af"  # spaced, but its words carry their particles and endings
_EMOJI = "\u2600-\u27bf\U0001f300-\U0001faff"
_JOINERS = "\u200c\u200d"
_IN_CHARACTERS = _SYLLABIC + _ALPHABETIC + _HANGUL
_WORD = re.compile(r"\w+")
_HAN_CHARACTER, _UNSPACED_LETTER = re.compile(f"[{_SYLLABIC}]"), re.compile(f"[{_ALPHABETIC}]")
_HAN_PER_WORD, _LETTERS_PER_WORD = 2.5, 5


def spaced_words(text: str) -> list[str]:
    """Runs of letters and digits, and their pairs."""
    return _with_pairs(_WORD.findall(text.lower()))


def any_script(text: str) -> list[str]:
    """Words with their vowel signs, and pairs of those. A script without spaces gives short runs of characters."""
    if text.isascii():
        return spaced_words(text)
    pieces, characters = _patterns()
    tokens, words = list[str](), list[str]()
    for run, word in pieces.findall(text.lower()):
        if word:
            words.append(word)
            continue
        tokens += _with_pairs(words)
        words = []
        units = characters.findall(run)
        longest = 3 if _UNSPACED_LETTER.search(run) else 2
        for length in range(1, longest + 1):
            tokens += ["".join(units[start : start + length]) for start in range(len(units) - length + 1)]
    return tokens + _with_pairs(words)


TOKENISERS: dict[str, Callable[[str], list[str]]] = {"spaced words": spaced_words, "any script": any_script}


def count_words(text: str) -> float:
    """An estimate, where no spaces tell."""
    spaced = len(text.split())
    if text.isascii():
        return spaced
    han, letters = len(_HAN_CHARACTER.findall(text)), len(_UNSPACED_LETTER.findall(text))
    return max(spaced, han / _HAN_PER_WORD + letters / _LETTERS_PER_WORD)


def _with_pairs(words: list[str]) -> list[str]:
    return words + [f"{first} {second}" for first, second in pairwise(words)]


@cache
def _patterns() -> tuple[re.Pattern[str], re.Pattern[str]]:
    """For a run of unspaced characters or a word; and for one character with its marks, which `\\w` leaves out."""
    marks = "".join(chr(code) for code in range(0x300, 0x10000) if unicodedata.category(chr(code))[0] == "M")
    character = rf"(?=\w)[{_IN_CHARACTERS}][{marks}]*"
    letter = rf"[^\W{_IN_CHARACTERS}]"
    word = rf"{letter}(?:{letter}|[{marks}{_JOINERS}])*|[{_EMOJI}]"
    return re.compile(rf"((?:{character})+)|({word})"), re.compile(character)
