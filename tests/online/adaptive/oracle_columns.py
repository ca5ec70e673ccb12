"""How the adaptive rules scale a column, in plain Python. It shares no code with the package."""

import math

import numpy as np


def recur(count, among):
    return count >= max(8, among / 2000)


class Column:
    def __init__(self):
        self.first, self.far, self.window = [], [], []
        self.count = self.mean = self.squares = self.sizes = self.epoch = 0
        self.centred = self.zeros_recur = self.is_target = False

    def observe(self, value, rows_before, epoch, forgets):
        if forgets:
            self.age(epoch)
            self.window += [value] * bool(self.count > 30 and self.squares)
        if len(self.first) < 3:
            self.first.append(value)
            self.count += 1
            if self.count == 3:
                low, median, high = sorted(self.first)
                kept = [low, median] if median - low <= high - median else [median, high]
                self.mean, self.squares, self.sizes = np.mean(kept), 2 * np.var(kept), np.ptp(kept)
            return
        deviation = self.limited(value - self.mean, rows_before)
        self.count += 1
        self.mean += deviation / self.count
        self.squares += deviation**2 * (1 - 1 / self.count)
        self.sizes += abs(deviation)

    def limited(self, deviation, rows):
        has_been_constant = self.count >= 20 and rows - self.count < 0.5
        if not self.squares and (has_been_constant or not self.mean):
            return deviation
        usual = math.sqrt(self.squares / self.count) or abs(self.mean)
        reach = 10 * max(usual, self.centre_and_scale(rows)[1] if self.centred else 0)
        if abs(deviation) > reach:
            self.far.append(abs(deviation))
            is_spike = abs(deviation) > 40 * max(usual, self.centre_and_scale(rows)[1]) and not self.is_target
            if is_spike and self.count >= 20 and self.squares and len(self.far) < max(8, self.count / 20):
                return np.sign(deviation) * usual
            if recur(len(self.far), 0 if self.is_target else self.count):
                nearest = max(min(self.far), reach)
                self.squares += len(self.far) * (nearest**2 - reach**2)
                self.sizes += len(self.far) * (nearest - reach)
                self.far = []
        return np.clip(deviation, -reach, reach)

    def age(self, epoch):
        if epoch != self.epoch and self.count > 3:
            factor = min(1, max(0.5 ** ((epoch - self.epoch) / 8), 4 / self.count))
            self.count *= factor
            if len(self.far) > 8:
                self.far = sorted(self.far)[: int(len(self.far) * factor + 0.5)]
            is_stuck = len(self.window) >= 30 and not np.ptp(self.window)
            if not is_stuck:
                self.squares, self.sizes = factor * self.squares, factor * self.sizes
            if len(self.window) >= 30 and not is_stuck:
                mean, variance, self.window = np.mean(self.window), np.var(self.window), []
                then = self.squares / self.count + self.mean**2 * (not self.centred)
                if variance and then > 64 * (variance + mean**2 * (not self.centred)):
                    self.mean, self.squares, self.sizes = mean, variance * self.count, variance**0.5 * self.count
        self.epoch = epoch

    def centre_and_scale(self, rows):
        if len(self.first) < 3:
            return 0.0, max(map(abs, self.first), default=0) or 1
        variance, zeros = self.squares / self.count, rows - self.count
        if not self.centred:
            return 0.0, math.hypot(self.mean, math.sqrt(variance))
        are_zeros_stray = variance and zeros <= 1 + rows / 100 and not self.zeros_recur
        share = 1 if are_zeros_stray or zeros < 1e-3 else self.count / rows
        variance = share * variance + share * (1 - share) * self.mean**2
        if not variance:
            return self.mean, abs(self.mean) or 1
        mean_size = share * self.sizes / self.count + 2 * share * (1 - share) * abs(self.mean)
        return share * self.mean, max(math.sqrt(variance), 0.7 * variance / mean_size)

    def standardised(self, value, rows):
        centre, scale = self.centre_and_scale(rows)
        return (value - centre) / scale


class Columns:
    def __init__(self, keep, n_targets, forgets):
        self.keep, self.forgets, self.rows = keep, forgets, 0
        self.inputs, self.centred = {}, []  # both in the order of their coming
        self.targets = [Column() for _ in range(n_targets)]
        for target in self.targets:
            target.centred = target.is_target = True

    def observe(self, x, y, epoch):
        self.rows += 1
        for j in np.flatnonzero(x * self.keep):
            column = self.inputs.setdefault(j, Column())
            column.observe(x[j], self.rows - 1, epoch, self.forgets)
            if not column.centred and column.count >= 3 and column.count > 0.75 * self.rows:
                column.centred = True
                self.centred.append(j)
        for column in map(self.inputs.get, self.centred):
            column.age(epoch)
            zeros = self.rows - column.count
            column.zeros_recur = zeros >= 2 and (column.zeros_recur or recur(zeros, self.rows))
            column.centred = column.count >= self.rows / 2
        self.centred = [j for j in self.centred if self.inputs[j].centred]
        for target, value in zip(self.targets, np.atleast_1d(y), strict=False):
            if self.forgets:
                target.age(epoch)
            target.observe(value, target.count, epoch, self.forgets)

    def standardised(self, x):
        present = [*np.flatnonzero(x * self.keep), *(j for j in self.centred if not x[j])]
        return {j: self.inputs[j].standardised(x[j], self.rows) for j in present}
