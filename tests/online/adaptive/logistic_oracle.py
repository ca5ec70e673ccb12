"""The logistic and the regression rule in plain Python and float64. It shares no code with the package."""

import math

import numpy as np
from oracle import draw, key
from oracle_columns import Columns

START, SHARED_ORDER, SKIP, SKETCH = 1, 5, 7, 10


class LogisticOracle:
    def __init__(self, n, outputs, budget, rule, seed, shared=False, signs=None, keep=None, multilabel=False):
        self.n, self.outputs, self.budget, self.rule, self.seed, self.shared = n, outputs, budget, rule, seed, shared
        self.regression = rule.name == "regression"
        self.softmax = outputs > 1 and not multilabel and not self.regression
        self.signs = np.zeros(n) if signs is None else np.array(signs)
        keep = np.ones(n, bool) if keep is None else np.array(keep)
        self.columns = Columns(keep, outputs * self.regression, forgets=rule.half_life is not None)
        self.hidden, self.squares = np.zeros((2, outputs, n))
        self.sketches, self.mass, self.curvatures, self.fading = np.zeros((n, 8)), np.zeros(n), np.zeros(n), np.ones(n)
        self.bias, self.bias_squares, self.threshold = np.zeros((3, outputs))
        self.class_weights, self.side_gains = np.zeros((2, outputs)), np.zeros(2)
        self.live = [set(range(n) if budget >= n else ()) for _ in range(outputs)]
        self.candidates = [set() for _ in range(outputs)]
        self.allowed, self.row_weights, self.losses = budget, [], []
        self.examples = self.rows = self.work = self.norm = self.epoch = self.curvature = 0
        self.updates = self.reselections = self.merged = self.heavy_rows = self.rare_rows = 0
        self.in_fit, self.has_come = False, np.full(outputs, self.regression)

    def wanted(self, y):
        if self.regression:
            pairs = zip(self.columns.targets, np.atleast_1d(y), strict=True)
            return np.array([target.standardised(value, target.count) for target, value in pairs])
        return np.atleast_1d(y).astype(float) if np.ndim(y) or self.outputs == 1 else np.eye(self.outputs)[y]

    def stream(self, x, y, weight=1.0, balance="none"):
        self.in_fit = False
        if weight:
            self.row_weights.append(weight)
            if self.rule.half_life:
                self.forget(int(8 * len(self.row_weights) / self.rule.half_life))
            self.columns.observe(x, y, self.epoch)
            wanted, gain = self.wanted(y), weight / np.mean(self.row_weights)
            self.has_come |= wanted > 0
            self.class_weights += weight * np.array([1 - wanted, wanted])
            negative, positive = self.class_weights
            if balance == "rate" and self.softmax:
                gain *= positive.mean() / positive[y]
            elif balance == "rate":
                gain *= (negative + positive) / 2 / np.where(wanted, positive, negative)
            if self.outputs == 1 and not self.regression:
                self.side_gains[int(y)] += np.sum(gain)
            self.step(self.columns.standardised(x), wanted, gain * np.ones(self.outputs), 1, 0)
        self.end_step(1, 0, settling=self.allowed > self.budget)

    def forget(self, epoch):
        factor, self.epoch = 0.5 ** ((epoch - self.epoch) / 8), epoch
        self.columns.rows *= factor
        self.curvature *= factor
        for sums in (self.class_weights, self.side_gains, self.bias_squares, self.fading):
            sums *= factor

    def fit(self, x, y, steps, weights=None, balance="none"):
        self.in_fit = True
        weights = np.ones(len(x)) if weights is None else np.array(weights, float)
        for row in shuffle(draw(key(self.seed, START), 0), len(x)):
            if weights[row]:
                self.columns.observe(x[row], y[row], self.epoch)
                self.has_come |= self.regression or self.wanted(y[row]) > 0
        sides = np.ones((2, self.outputs))
        if balance != "none" and np.ndim(y) == 1:
            weights = weights / [weights[y == label].sum() for label in y]
        elif balance != "none":
            sides = weights.sum() / 2 / np.maximum([weights @ (1 - y), weights @ y], 1e-9)
        weights /= weights[weights > 0].mean()
        copies = [(row, w / math.ceil(w / 3)) for row, w in enumerate(weights) for _ in range(math.ceil(w / 3))]
        order_key, order = draw(key(self.seed, SHARED_ORDER), self.examples), []
        while len(order) < steps:
            order += shuffle(draw(order_key, len(order) // len(copies)), len(copies))
        self.allowed, self.threshold = 4 * self.budget, 0 * self.threshold
        for done, place in enumerate(order[:steps]):
            row, gain = copies[place]
            wanted, rate_factor, to_go = self.wanted(y[row]), 1 - done / steps, 1 - done / (self.rule.ramp * steps)
            gains = gain * np.where(wanted, *sides[::-1])
            alone = self.budget == 1 and to_go > 0 and not self.softmax
            self.step(self.columns.standardised(x[row]), wanted, gains, rate_factor, self.rule.decay, alone)
            self.end_step(rate_factor, max(0, to_go), settling=done == steps - 1)

    def step(self, z, wanted, gain, rate_factor, decay, alone=False):
        lever = {j: 100 / value if abs(value) > 10 else value for j, value in z.items()}
        self.rows += 1
        self.norm += (sum(value**2 for value in lever.values()) - self.norm) / min(self.rows, 1000)
        scoring = [set() if alone else z.keys() & live for live in self.live]
        score = self.bias + [sum(self.hidden[c, j] * z[j] for j in scoring[c]) for c in range(self.outputs)]
        if self.regression:
            error, curvature, chance = np.clip(wanted - score, -10, 10), np.ones(self.outputs), 1
        else:
            log_p = score - np.logaddexp.reduce(score) if self.softmax else -np.logaddexp(0, -score)
            self.losses.append(-log_p @ wanted if self.softmax else (score * (1 - wanted) - log_p).mean())
            p = np.exp(log_p)
            error, curvature, chance = wanted - p, p * (1 - p), min(1, abs(gain * (wanted - p)).max() / 0.2)
        if draw(key(self.seed, SKIP), self.examples) / 2**32 >= chance:
            return

        for j in z:
            for sums in (self.squares.T, self.sketches, self.mass, self.curvatures):
                sums[j] *= self.fading[j]
            self.fading[j] = 1
        rate, is_heavy = self.rule.beta * rate_factor / math.sqrt(1 + self.norm), gain.max() > 50
        gain, damping = gain / chance, np.ones(self.outputs)
        reach = rate_factor / np.sqrt(1 + self.bias_squares)
        for c in range(self.outputs):
            reach[c] += sum(rate * z[j] * lever[j] / math.sqrt(1 + self.squares[c, j]) for j in scoring[c])
        if self.regression:
            useful = (1 - np.exp(-gain * reach)) / reach
            gain = np.maximum(useful, np.minimum(gain, 1))
            damping = useful / gain
        elif is_heavy:
            self.heavy_rows += 1
            farthest = np.log((1 + gain * reach) / np.maximum(1 - abs(error), 1e-9))
            gain = np.minimum(gain, farthest / (reach * np.maximum(abs(error), 1e-300)))
            gain = gain * 0 + gain[wanted.argmax()] if self.softmax else gain

        before, g, curvature = self.live_weights(), gain * error, gain * curvature
        self.bias_squares += g**2
        bias_step = rate_factor / np.sqrt(1 + self.bias_squares)
        self.bias += damping * g * (np.minimum(bias_step, 2 / (1 + self.curvature)) if self.is_rare() else bias_step)
        for j in z:
            self.update(j, z[j], lever[j], g * self.has_come, curvature, damping, rate, decay, alone)
        self.keep_mean_score(before)
        if self.is_rare():
            self.rare_rows += 1
            self.curvature += curvature[0]
            self.curvatures[list(z)] += curvature[0] * np.array(list(lever.values()))
        self.work += len(z)
        self.updates += 1

    def update(self, j, value, lever, g, curvature, damping, rate, decay, alone):
        column = self.columns.inputs[j]
        rows = self.columns.rows if column.centred else column.count
        for c in range(self.outputs):
            self.squares[c, j] += (g[c] * lever) ** 2
            step = rate / (math.sqrt(1 + self.squares[c, j]) + self.is_rare() * self.squares[c, j] / 4)
            if self.rule.half_life and not (self.regression or self.in_fit):
                step *= max(1, abs(self.hidden[c, j]) / 2)
            is_silent = alone or j not in self.live[c]
            hold = decay / rows + is_silent * self.rule.silent_decay * damping[c] * curvature[c] * value * lever
            hidden = (self.hidden[c, j] + step * damping[c] * g[c] * lever) / (1 + step * hold)
            self.hidden[c, j] = 0 if hidden * self.signs[j] < 0 else hidden
        for c in range(self.outputs):
            if j not in self.live[c] | self.candidates[c] and self.saliency(c, j) > self.threshold[c]:
                (self.live if len(self.live[c]) < self.allowed else self.candidates)[c].add(j)
        if self.updates % (4 if self.updates < 4096 else 32) == 0:
            word = draw(key(self.seed, SKETCH), self.updates)
            self.sketches[j] += [lever * (word // 16**digit % 16 - 7.5) for digit in range(8)]
            self.mass[j] += lever**2

    def is_rare(self):
        return not self.in_fit and self.side_gains.min() + 1 < 0.02 * self.side_gains.sum()

    def live_weights(self):
        return self.hidden * [[j in live for j in range(self.n)] for live in self.live]

    def keep_mean_score(self, before):
        if self.is_rare():
            self.bias -= (self.live_weights() - before) @ (self.curvatures * self.fading) / (1 + self.curvature)

    def saliency(self, c, j):
        each = self.hidden[:, j] ** 2 * (1 + self.squares[:, j]) ** (1 if self.budget <= 20 else 0.5)
        return each.sum() if self.shared else each[c]

    def end_step(self, rate_factor, to_go, settling):
        self.examples += 1
        longest = max(len(live | others) for live, others in zip(self.live, self.candidates, strict=True))
        is_due = settling or longest > 2 * self.allowed + 32 or self.work > 48 * self.allowed + 256
        if self.budget >= self.n or not is_due:
            return
        self.work, self.reselections = 0, self.reselections + 1
        self.allowed = self.budget if settling else min(self.allowed, int(self.budget * 4 ** (to_go**2)))
        if not settling and self.reselections % (2 if max(self.reselections, self.budget) < 64 else 16) == 0:
            for c in range(1 if self.shared else self.outputs):
                self.merge_copies(c)
        before, bonus = self.live_weights(), (1 + 0.1 / max(rate_factor, 1e-3)) ** 2
        for c in range(self.outputs):
            worth = {j: self.saliency(c, j) * self.fading[j] * bonus ** (j in self.live[c]) for j in self.listed(c)}
            ranked = sorted(filter(worth.get, worth), key=worth.get, reverse=True)
            self.live[c], self.candidates[c] = set(ranked[: self.allowed]), set()
            dropped = max(map(worth.get, ranked[self.allowed :]), default=0)
            self.threshold[c] = 0.8 * self.threshold[c] if len(ranked) == self.allowed else dropped
        self.keep_mean_score(before)

    def listed(self, c):
        return [j for j in self.columns.inputs if j in self.live[c] | self.candidates[c]]

    def merge_copies(self, c):
        originals, listed = [], self.listed(c)
        for j in sorted(listed, key=lambda j: j not in self.live[c]) if len(listed) > self.allowed else ():
            if self.mass[j] < 8:
                continue
            for i in originals:
                sign, size = np.sign(self.sketches[i] @ self.sketches[j]), np.linalg.norm(self.sketches[j])
                is_alike = np.linalg.norm(self.sketches[i] - sign * self.sketches[j]) <= 0.05 * size
                is_alike &= abs(self.squares[c, i] - self.squares[c, j]) <= 0.05 * self.squares[c, j]
                if is_alike and self.signs[i] == sign * self.signs[j]:
                    outputs = slice(None) if self.shared else c
                    self.hidden[outputs, i] += sign * self.hidden[outputs, j] * (j in self.live[c])
                    self.hidden[outputs, j] = 0
                    self.merged += 1
                    break
            else:
                originals.append(j)

    def model(self):
        weight, bias = self.live_weights(), self.bias.copy()
        for j, column in self.columns.inputs.items():
            centre, scale = column.centre_and_scale(self.columns.rows)
            weight[:, j] /= scale
            bias -= weight[:, j] * centre
        for c, target in enumerate(self.columns.targets):
            centre, scale = target.centre_and_scale(target.count)
            weight[c], bias[c] = weight[c] * scale, bias[c] * scale + centre
        return weight, bias


def shuffle(word, count):
    bits = max(1, math.ceil(math.log2(count)))

    def permuted(place):
        for turn in range(4):
            place = (place + draw(word, turn)) * 0x21F0AAAD % 2**bits
            place ^= place >> (bits + 1) // 2
        return place if place < count else permuted(place)

    return [permuted(place) for place in range(count)]
