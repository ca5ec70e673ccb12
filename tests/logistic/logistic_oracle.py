"""The logistic rule in plain Python and float64, written from docs/logistic.md. It shares no code with the package."""

import math

import numpy as np
from oracle import draw, key

START, SHARED_ORDER, SKIP = 1, 5, 7


class Column:
    def __init__(self):
        self.first, self.count, self.mean, self.squares, self.centred = [], 0, 0.0, 0.0, False

    def observe(self, value):
        self.count += 1
        if self.count <= 3:
            self.first.append(value)
            if self.count == 3:
                low, median, high = sorted(self.first)
                kept = [low, median] if median - low <= high - median else [median, high]
                self.mean, self.squares = np.mean(kept), 2 * np.var(kept)
            return
        reach = 10 * (math.sqrt(self.squares / (self.count - 1)) or abs(self.mean))
        value, before = np.clip(value, self.mean - reach, self.mean + reach), self.mean
        self.mean += (value - before) / self.count
        self.squares += (value - before) * (value - self.mean)

    def centre_and_scale(self, rows):
        if self.count < 3:
            return 0.0, max(map(abs, self.first))
        variance = self.squares / self.count
        if not self.centred:
            return 0.0, math.hypot(self.mean, math.sqrt(variance))
        share = 1 if variance and rows - self.count <= 1 + rows / 100 else self.count / rows
        return share * self.mean, math.sqrt(share * variance + share * (1 - share) * self.mean**2) or abs(self.mean)


class LogisticOracle:
    def __init__(self, n, outputs, budget, rule, seed, shared=False, signs=None, keep=None, multilabel=False):
        self.n, self.outputs, self.budget, self.rule, self.seed = n, outputs, budget, rule, seed
        self.shared, self.softmax = shared, outputs > 1 and not multilabel
        self.signs = np.zeros(n) if signs is None else np.array(signs)
        self.keep = np.ones(n, bool) if keep is None else np.array(keep)
        self.columns, self.centred = {}, []  # both in the order of their coming
        self.hidden, self.squares = np.zeros((outputs, n)), np.zeros((outputs, n))
        self.bias, self.bias_squares, self.cut = np.zeros((3, outputs))
        self.live = [set(range(n) if budget >= n else ()) for _ in range(outputs)]
        self.challengers = [set() for _ in range(outputs)]
        self.allowed, self.history, self.losses = budget, [], []
        self.observed = self.examples = self.rows = self.work = self.energy = self.contests = 0

    def observe(self, x):
        self.observed += 1
        for j in np.flatnonzero(x * self.keep):
            column = self.columns.setdefault(j, Column())
            column.observe(x[j])
            if not column.centred and column.count >= 3 and column.count > 0.75 * self.observed:
                column.centred = True
                self.centred.append(j)
        for j in self.centred:
            self.columns[j].centred = self.columns[j].count >= self.observed / 2
        self.centred = [j for j in self.centred if self.columns[j].centred]

    def standardised(self, x):
        values = {}
        for j in [*np.flatnonzero(x * self.keep), *(j for j in self.centred if not x[j])]:
            centre, scale = self.columns[j].centre_and_scale(self.observed)
            z = (x[j] - centre) / scale
            values[j] = 3 * np.sign(z) if abs(z) > 10 else z
        return values

    def wanted(self, y):
        return np.atleast_1d(y).astype(float) if np.ndim(y) or self.outputs == 1 else np.eye(self.outputs)[y]

    def stream(self, x, y, weight=1.0, balance="none"):
        if weight:
            self.observe(x)
            wanted = self.wanted(y)
            self.history.append((wanted, weight))
            seen, weights = (np.array(part) for part in zip(*self.history, strict=True))
            gain = weight / weights.mean()
            if balance == "rate" and self.softmax:
                gain *= len(seen) / self.outputs / seen[:, y].sum()
            elif balance == "rate":
                gain *= len(seen) / 2 / (seen == wanted).sum(0)
            self.step(self.standardised(x), wanted, np.minimum(gain, 50), 1, 0)
        self.end_step(1, 0, settling=self.allowed > self.budget)

    def fit(self, x, y, steps, weights=None, balance="none"):
        weights = np.ones(len(x)) if weights is None else np.array(weights, float)
        for row in shuffle(draw(key(self.seed, START), 0), len(x)):
            if weights[row]:
                self.observe(x[row])
        sides = np.ones((2, self.outputs))
        if balance != "none" and np.ndim(y) == 1:
            weights = weights / [weights[y == label].sum() for label in y]
        elif balance != "none":
            sides = 1 / np.maximum(2 * np.array([weights @ (1 - y), weights @ y]) / weights.sum(), 1 / 50)
        weights /= weights[weights > 0].mean()
        deck = [(row, w / math.ceil(w / 3)) for row, w in enumerate(weights) for _ in range(math.ceil(w / 3))]
        order_key, order = draw(key(self.seed, SHARED_ORDER), self.examples), []
        while len(order) < steps:
            order += shuffle(draw(order_key, len(order) // len(deck)), len(deck))
        self.allowed, self.cut = 4 * self.budget, 0 * self.cut
        for done, card in enumerate(order[:steps]):
            row, gain = deck[card]
            wanted, pace = self.wanted(y[row]), 1 - done / steps
            self.step(self.standardised(x[row]), wanted, gain * np.where(wanted, *sides[::-1]), pace, self.rule.decay)
            self.end_step(pace, max(0, 1 - done / (self.rule.ramp * steps)), settling=done == steps - 1)

    def step(self, z, wanted, gain, pace, decay):
        self.rows += 1
        self.energy += (sum(value**2 for value in z.values()) - self.energy) / min(self.rows, 1000)
        score = self.bias + [sum(self.hidden[c, j] * z[j] for j in z if j in self.live[c]) for c in range(self.outputs)]
        p = np.exp(score) / np.exp(score).sum() if self.softmax else 1 / (1 + np.exp(-score))
        self.losses.append(-np.log(p @ wanted) if self.softmax else -np.log(np.where(wanted, p, 1 - p)).mean())
        chance = min(1, abs(gain * (wanted - p)).max() / 0.2)
        if draw(key(self.seed, SKIP), self.examples) / 2**32 >= chance:
            return
        g, curvature = gain * (wanted - p) / chance, gain * p * (1 - p) / chance
        self.bias_squares += g**2
        self.bias += pace * g / np.sqrt(1 + self.bias_squares)
        self.work += len(z)
        for j, value in z.items():
            rows = self.observed if self.columns[j].centred else self.columns[j].count
            for c in range(self.outputs):
                self.squares[c, j] += (g[c] * value) ** 2
                step = self.rule.beta * pace / math.sqrt((1 + self.energy) * (1 + self.squares[c, j]))
                hold = decay / rows + (j not in self.live[c]) * self.rule.silent_decay * curvature[c] * value**2
                hidden = (self.hidden[c, j] + step * g[c] * value) / (1 + step * hold)
                self.hidden[c, j] = 0 if hidden * self.signs[j] < 0 else hidden
            for c in range(self.outputs):
                if j not in self.live[c] | self.challengers[c] and self.merit(c, j) > self.cut[c]:
                    (self.live if len(self.live[c]) < self.allowed else self.challengers)[c].add(j)

    def merit(self, c, j):
        merits = self.hidden[:, j] ** 2 * (1 + self.squares[:, j]) ** (1 if self.budget <= 20 else 0.5)
        return merits.sum() if self.shared else merits[c]

    def end_step(self, pace, to_go, settling):
        self.examples += 1
        longest = max(len(live | others) for live, others in zip(self.live, self.challengers, strict=True))
        is_due = settling or longest > 2 * self.allowed + 32 or self.work > 48 * self.allowed + 256
        if self.budget >= self.n or not is_due:
            return
        self.work, self.contests = 0, self.contests + 1
        self.allowed = self.budget if settling else min(self.allowed, int(self.budget * 4 ** (to_go**2)))
        for c in range(self.outputs):
            head_start = (1 + 0.1 / max(pace, 1e-3)) ** 2
            merits = {j: self.merit(c, j) * (head_start if j in self.live[c] else 1) for j in self.columns}
            ranked = [j for j in merits if merits[j] and j in self.live[c] | self.challengers[c]]
            ranked.sort(key=merits.get, reverse=True)
            self.live[c], self.challengers[c] = set(ranked[: self.allowed]), set()
            losers = [merits[j] for j in ranked[self.allowed :]]
            self.cut[c] = 0.8 * self.cut[c] if len(ranked) == self.allowed else max(losers, default=0)

    def model(self):
        weight, bias = np.zeros((self.outputs, self.n)), self.bias.copy()
        for c in range(self.outputs):
            for j in self.live[c] & self.columns.keys():
                centre, scale = self.columns[j].centre_and_scale(self.observed)
                weight[c, j] = self.hidden[c, j] / scale
                bias[c] -= weight[c, j] * centre
        return weight, bias


def shuffle(word, count):
    bits = max(1, math.ceil(math.log2(count)))

    def permuted(place):
        for turn in range(4):
            place = (place + draw(word, turn)) * 0x21F0AAAD % 2**bits
            place ^= place >> (bits + 1) // 2
        return place if place < count else permuted(place)

    return [permuted(place) for place in range(count)]
