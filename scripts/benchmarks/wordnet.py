"""A wide, sparse task: tell a WordNet gloss's lexicographer file from its hashed words and word pairs.

WordNet 3.0 is by Princeton University, under the WordNet licence. Debian's package wordnet-base has its files.
"""

import functools
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from sklearn.feature_extraction.text import HashingVectorizer

CLASSES = 45
_PERSON = 18
_FOLDER = Path(os.environ.get("WNSEARCHDIR", "/usr/share/wordnet"))


class Split(NamedTuple):
    x: Any
    y: np.ndarray
    test_x: Any
    test_y: np.ndarray

    def person(self) -> "Split":
        return self._replace(y=(self.y == _PERSON) * 1, test_y=(self.test_y == _PERSON) * 1)

    def for_validation(self) -> "Split":
        cut = len(self.y) * 5 // 6
        return Split(self.x[:cut], self.y[:cut], self.x[cut:], self.y[cut:])


def entries(part_of_speech: str) -> list[str]:
    path = _FOLDER / f"data.{part_of_speech}"
    if not path.exists():
        raise SystemExit(f"WordNet is not in {_FOLDER}; install wordnet-base, or set WNSEARCHDIR to its folder")
    return [line for line in path.read_text().splitlines() if not line.startswith(" ")]


def glosses() -> tuple[list[str], np.ndarray]:
    """All different ones in a fixed random order, and their classes."""
    classes: dict[str, int] = {}
    for part in ("noun", "verb", "adj", "adv"):
        for line in entries(part):
            classes.setdefault(line.split("|", 1)[1].strip(), int(line.split()[1]))
    texts, order = list(classes), np.random.default_rng(0).permutation(len(classes))
    return [texts[row] for row in order], np.array(list(classes.values()))[order]


@functools.cache
def load(bits: int) -> Split:
    """93,626 training rows and 23,407 test rows, in 2**bits columns."""
    texts, y = glosses()
    words = HashingVectorizer(
        n_features=2**bits, ngram_range=(1, 2), alternate_sign=False, binary=True, dtype=np.float32
    )
    x, cut = words.transform(texts), int(0.8 * len(y))
    return Split(x[:cut], y[:cut], x[cut:], y[cut:])
