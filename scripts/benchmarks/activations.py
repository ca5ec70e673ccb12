"""Dense tasks: from what MiniLM makes of a WordNet gloss, tell which of 200 families the noun belongs to.

There are 9,000 training and 3,000 test rows. The first use takes a few minutes, and keeps its result in a cache.

    embedding   384 columns, nearly uncorrelated: the model's output
    neurons     1,536 columns, skewed and of many scales: the hidden units of its last block
    concepts    1,000 highly correlated columns: the likeness to 1,000 words, as in a concept bottleneck
"""

import re
from collections import Counter
from pathlib import Path

import numpy as np
import torch

from .wordnet import Split, entries

FAMILIES = 200
_MODEL = "sentence-transformers/all-MiniLM-L6-v2"
_TRAIN_EACH, _TEST_EACH, _CONCEPTS, _PROBES = 45, 15, 1000, 40
_TRAINING_ROWS = FAMILIES * _TRAIN_EACH
_CACHE = Path.home() / ".cache" / "sparse-perceptron" / "wordnet-activations.npz"


def load(kind: str) -> Split:
    if not _CACHE.exists():
        _CACHE.parent.mkdir(parents=True, exist_ok=True)
        embedding, neurons, concepts, y = _compute()
        np.savez(_CACHE, embedding=embedding, neurons=neurons, concepts=concepts, y=y)
    with np.load(_CACHE) as stored:
        x, y = stored[kind], stored["y"]
    return Split(x[:_TRAINING_ROWS], y[:_TRAINING_ROWS], x[_TRAINING_ROWS:], y[_TRAINING_ROWS:])


def probes() -> Split:
    """The first 40 families as labels of their own, from the neurons."""
    task, labels = load("neurons"), np.arange(_PROBES)
    return task._replace(y=task.y[:, None] == labels, test_y=task.test_y[:, None] == labels)


def regression() -> Split:
    """The standardised embedding, from the neurons."""
    targets = standardised(load("embedding"))
    return load("neurons")._replace(y=targets.x, test_y=targets.test_x)


def wide() -> Split:
    """The first 40 families in 32,768 columns, 2% of them non-zero, like a sparse autoencoder's."""
    task = load("embedding")
    directions = np.random.default_rng(0).standard_normal((task.x.shape[1], 32_768), np.float32)

    def rectified(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.maximum((x - task.x.mean(0))[y < _PROBES] @ directions - 2, 0), y[y < _PROBES]

    return Split(*rectified(task.x, task.y), *rectified(task.test_x, task.test_y))


def standardised(task: Split) -> Split:
    mean, deviation = task.x.mean(0, np.float64), task.x.std(0, np.float64)
    return task._replace(x=np.float32((task.x - mean) / deviation), test_x=np.float32((task.test_x - mean) / deviation))


def _compute() -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    glosses, parents = _nouns()
    rng, families = np.random.default_rng(0), _families(glosses, parents)
    drawn = rng.permutation(len(families))[:FAMILIES]
    nouns = np.array([rng.permutation(families[each])[: _TRAIN_EACH + _TEST_EACH] for each in drawn]).T.ravel()
    order = np.r_[rng.permutation(_TRAINING_ROWS), _TRAINING_ROWS : len(nouns)]
    texts = [glosses[noun] for noun in nouns[order]]
    counts = Counter(word for text in texts[:_TRAINING_ROWS] for word in re.findall(r"[a-z]{4,}", text))
    embedding, neurons = _encode(texts)
    words, _ = _encode([word for word, _ in counts.most_common(_CONCEPTS)])
    return embedding, neurons, embedding @ words.T, order % FAMILIES


def _nouns() -> tuple[dict[str, str], dict[str, str]]:
    """The gloss and the first hypernym of each noun, by its offset."""
    glosses, parents = {}, {}
    for line in entries("noun"):
        head, text = line.split("|", 1)
        glosses[head[:8]] = text.split(";")[0].strip()
        if above := re.search(r" @i? (\d{8}) n", head):
            parents[head[:8]] = above[1]
    return glosses, parents


def _families(glosses: dict[str, str], parents: dict[str, str]) -> list[list[str]]:
    """Subtrees, cut off from the leaves upward as soon as they hold enough nouns."""

    def depth(noun: str) -> int:
        return 1 + depth(parents[noun]) if noun in parents else 0

    members, found = {noun: [noun] for noun in glosses}, []
    for noun in sorted(glosses, key=lambda noun: (-depth(noun), noun)):
        if len(members[noun]) >= _TRAIN_EACH + _TEST_EACH:
            found.append(members[noun])
        elif noun in parents:
            members[parents[noun]] += members[noun]
    return found


@torch.no_grad()
def _encode(texts: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The embedding and the neurons, both as means over the tokens."""
    from transformers import AutoModel, AutoTokenizer

    tokenizer, model = AutoTokenizer.from_pretrained(_MODEL), AutoModel.from_pretrained(_MODEL).eval()
    hidden = []
    model.encoder.layer[-1].intermediate.register_forward_hook(lambda _module, _input, output: hidden.append(output))
    embedding, neurons = torch.empty(len(texts), 384), torch.empty(len(texts), 1536)
    for rows in torch.tensor([len(text) for text in texts]).argsort(stable=True).split(64):
        batch = [texts[row] for row in rows]
        tokens = tokenizer(batch, padding=True, truncation=True, max_length=32, return_tensors="pt")
        share = (tokens.attention_mask / tokens.attention_mask.sum(1, keepdim=True))[..., None]
        embedding[rows] = (model(**tokens).last_hidden_state * share).sum(1)
        neurons[rows] = (hidden.pop() * share).sum(1)
    return torch.nn.functional.normalize(embedding).numpy(), neurons.numpy()
