"""One perceptron at a time in float64, written from docs/rules.md. It shares no code with the package."""

import math

import numpy as np

START, SIGNS, MASK, OWN_ORDER, SHARED_ORDER, GAP = range(1, 7)


def scramble(word):
    word = (word ^ word >> 16) * 0x21F0AAAD % 2**32
    return (word ^ word >> 15) * 0x735A2D97 % 2**32


def mix(word):
    return scramble(word) ^ scramble(word) >> 15


def draw(key, counter):
    return mix((mix(counter % 2**32 ^ key) + counter // 2**32 + key) % 2**32)


def key(seed, purpose, perceptron=0):
    return draw(draw(mix(purpose), seed), perceptron)


def uniforms(word, n):
    return (scramble((word + np.arange(n) * 0x61C88647) % 2**32) // 256 + 0.5) / 2**24


def drawn_inputs(seed, purpose, n, count):
    return draw(key(seed, purpose), np.arange(n)).argsort(kind="stable").argsort() < count


class Oracle:
    def __init__(self, n, constraints, rule, seed, output):
        self.n, self.constraints, self.rule, self.seed, self.output = n, constraints, rule, seed, output
        self.gap = np.zeros(n) + (constraints.gap or 0)
        self.signs = np.zeros(n) + (constraints.signs or 0)
        if constraints.inhibitory is not None:
            self.signs = np.where(drawn_inputs(seed, SIGNS, n, round(constraints.inhibitory * n)), -1, 1)
        self.mask = np.ones(n, bool) if constraints.keep is None else np.array(constraints.keep)
        if isinstance(constraints.keep, float):
            self.mask = drawn_inputs(seed, MASK, n, max(1, round(constraints.keep * n)))
        self.h, self.kappa = (constraints.threshold or 0) * n, (constraints.margin or 0) * math.sqrt(n)
        self.examples = self.updates = self.done = self.failed_walks = 0
        self.seen, self.converged = {1: 0, -1: 0}, False
        self.start()

    def clip(self, values):
        return np.where((values * self.signs < 0) | ~self.mask, 0, values)

    def fails(self, x, t):
        return t * (self.weight @ x + self.bias) <= self.margin

    def stream(self, x, t, balance):
        self.seen[t] += 1
        gain = min(20, sum(self.seen.values()) / (2 * self.seen[t])) if balance == "rate" else 1
        self.horizon = None
        self.tick([(x, t, gain)] if self.fails(x, t) else [], 1, self.period(1, "examples"))

    def fit(self, x, classes, steps, balance="sample", count="examples", batch_size=1):
        """Yields after each step."""
        wanted = classes == self.output if classes.ndim == 1 else classes[:, self.output] == 1
        t, m = np.where(wanted, 1, -1), len(x)
        gain = m / (2 * np.where(wanted, wanted.sum(), m - wanted.sum())) if balance == "rate" else np.ones(m)
        rank = (classes - self.output) % (classes.max() + 1) if classes.ndim == 1 else ~wanted
        listing = np.argsort(rank, kind="stable")
        pools = [listing[wanted.sum() :], listing[: wanted.sum()]]

        def pick(example):
            if balance != "sample":
                return draw(key(self.seed, SHARED_ORDER), example) * m >> 32
            word = draw(key(self.seed, OWN_ORDER, self.output), example)
            pool = pools[word % 2] if len(pools[word % 2]) else listing
            return pool[word * len(pool) >> 32]

        self.horizon, self.done, misses, period = steps, 0, 0, self.period(batch_size, count)
        while self.done < steps:
            size = batch_size if count == "updates" else min(batch_size, steps - self.done)
            rows = [pick(self.examples + offset) for offset in range(size)]
            failures = [(x[row], t[row], gain[row]) for row in rows if self.fails(x[row], t[row])]
            if count == "examples":
                self.tick(failures, size, period)
                yield
            elif misses >= m:
                unlearned = [row for row in range(m) if self.fails(x[row], t[row])]
                self.examples += size * ((unlearned[0] if unlearned else m - 1) // size)
                if unlearned:
                    misses, self.examples = 0, self.examples + size
                    self.failed_walks += 1
                elif self.settled():
                    self.converged, self.examples = True, self.examples + size
                    return
                else:
                    self.tick([], size, period, counts_updates=True, settling=True)
                    yield
            elif failures:
                misses = 0
                self.tick(failures, size, period, counts_updates=True)
                yield
            else:
                misses, self.examples = misses + size, self.examples + size

    def tick(self, failures, size, period, counts_updates=False, settling=False):
        if failures:
            self.learn(failures)
        clock, steps = (self.updates, 1) if counts_updates else (self.examples, size)
        if settling or ((clock + steps) // period > clock // period if period else failures):
            self.tidy(settling)
        self.examples, self.done = self.examples + size, self.done + steps
        self.updates += bool(failures) or settling


class PaperOracle(Oracle):
    def start(self):
        start_key = key(self.seed, START, self.output)
        uniform = 2 * uniforms(draw(start_key, 0), self.n) - 1
        self.weight = (1 + self.gap) * np.where(self.signs == 0, uniform, self.signs) * self.mask
        self.leave_gap(draw(start_key, 1))
        self.bias, self.margin = -self.h, self.kappa

    def period(self, batch_size, count):
        return 0

    def learn(self, failures):
        self.weight = self.clip(self.weight + self.rule.beta * np.mean([g * t * x for x, t, g in failures], axis=0))

    def tidy(self, settling):
        pull = self.rule.beta_w * np.sign(self.weight) * (1 - abs(self.weight).mean())
        pinned = (abs(self.weight) == self.gap) & self.rule.pin_edges
        self.weight = self.clip(self.weight + pull * ~pinned)
        self.leave_gap(draw(key(self.seed, GAP, self.output), self.examples))

    def leave_gap(self, word):
        for j, chance in enumerate(uniforms(word, self.n)):
            if 0 < abs(self.weight[j]) < self.gap[j]:
                self.weight[j] = 0 if chance < self.rule.p_gap else self.gap[j] * np.sign(self.weight[j])

    def settled(self):
        return abs(abs(self.weight).mean() - 1) <= 1e-3


class LatentOracle(Oracle):
    PERIOD = 128

    def start(self):
        self.weight, self.hidden, self.support = np.zeros(self.n), np.zeros(self.n), np.ones(self.n, bool)
        self.bias = self.unit = self.strength = self.energy = self.pending = 0
        self.margin = 1 if self.constraints.margin is None else 0

    def period(self, batch_size, count):
        if count == "updates":
            return max(1, self.PERIOD // 8)
        return max(1, self.PERIOD // min(batch_size, 8)) * batch_size

    def pace(self):
        return 1 - self.done / self.horizon if self.horizon else max(0.05, (1 + self.examples / 1000) ** -0.5)

    def project(self):
        edge, size = self.gap * self.strength * self.unit, abs(self.hidden)
        self.weight = np.where(self.support & (size > edge / 2), np.sign(self.hidden) * np.maximum(size, edge), 0)

    def learn(self, failures):
        self.energy += (np.mean([x @ x for x, _, _ in failures]) - self.energy) / min(self.updates + 1, 1000)
        rate = self.rule.beta * self.n / (self.n + 300) * self.pace()
        if self.energy:
            self.hidden = self.clip(self.hidden + rate / self.energy * np.mean([g * t * x for x, t, g in failures], 0))
        if self.constraints.threshold is None:
            self.bias += 0.1 * rate * np.mean([g * t for _, t, g in failures])
        self.pending += 1
        self.project()

    def tidy(self, settling):
        if self.horizon:
            progress = (self.done + 1) / max(1, self.rule.ramp * self.horizon)
        else:
            progress = (self.examples + 1) / min(2 * self.n, 20_000)
        self.strength = 1 if settling else max(self.strength, 1 - max(0, 1 - progress) ** 3)
        exposure = self.PERIOD * self.rule.beta / (self.n + 300) * self.pace() * min(1, self.pending / 4)
        self.hidden /= 1 + exposure * np.where(self.weight != 0, self.rule.decay, self.rule.silent_decay)
        self.pending = 0

        quota = self.n - math.ceil((self.constraints.sparsity or 0) * self.n)
        allowed = quota + int((self.n - quota) * (1 - self.strength))
        if allowed < self.n:
            merit = abs(self.hidden) * (1 + 0.15 / self.pace() * self.support) * (1 + np.arange(self.n) % 1024 / 2**20)
            self.support = merit > sorted(merit, reverse=True)[allowed]

        self.project()
        self.unit += (abs(self.weight).mean() - self.unit) / (1 + self.strength * self.gap.mean() / self.pace())
        self.project()
        if self.constraints.threshold is not None:
            self.bias = -self.h * self.unit
        if self.constraints.margin is not None:
            self.margin = self.kappa * self.unit

    def settled(self):
        tolerance = 1e-3 + self.gap.mean() / self.n
        return self.strength == 1 and abs(abs(self.weight).mean() - self.unit) <= tolerance * self.unit
