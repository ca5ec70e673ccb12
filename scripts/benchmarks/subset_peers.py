"""Other ways to choose a few inputs. Each takes standardised columns, and yields a size and its test scores."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from sklearn.linear_model import LogisticRegression, OrthogonalMatchingPursuit
from torch import Tensor
from torch.nn.functional import cross_entropy, one_hot, softshrink

from .wordnet import Split

Curve = Iterator[tuple[float, np.ndarray]]  # mean weights for each output, and [test rows, outputs]

_LASSO_SHARES = (0.4, 0.28, 0.2, 0.12, 0.06, 0.02)  # of the penalty at which the first weight appears
_PROXIMAL_STEPS, _REFIT_STEPS = 150, 30


def lasso(task: Split, refit_l2: float) -> Curve:
    """A softmax under falling l1 penalties, each refitted on its support under an l2 penalty."""
    x, y, test_x = map(torch.from_numpy, (task.x, task.y, task.test_x))
    targets = one_hot(y).float()
    largest = float(((targets - targets.mean(0)).T @ x).abs().max())
    weight, bias = torch.zeros(targets.shape[1], x.shape[1]), torch.zeros(targets.shape[1])
    for share in _LASSO_SHARES:
        weight, bias = _accelerated_proximal_steps(x, y, weight, bias, share * largest)
        refitted, offset = _refitted(x, y, weight, bias, refit_l2)
        yield int(weight.count_nonzero()) / len(weight), (test_x @ refitted.T + offset).numpy()


def _accelerated_proximal_steps(x: Tensor, y: Tensor, weight: Tensor, bias: Tensor, l1: float) -> tuple[Tensor, Tensor]:
    """FISTA (A. Beck and M. Teboulle, 2009), with a step that is halved until the loss keeps below its model."""
    step, ahead, ahead_bias = 10 / len(x), weight, bias
    scores = ahead_scores = x @ weight.T + bias
    for done in range(_PROXIMAL_STEPS):
        residuals = ahead_scores.softmax(1) - one_hot(y)
        gradient, bias_gradient = residuals.T @ x, residuals.sum(0)
        loss = cross_entropy(ahead_scores, y, reduction="sum")
        while True:
            new, new_bias = softshrink(ahead - step * gradient, step * l1), ahead_bias - step * bias_gradient
            new_scores = x @ new.T + new_bias
            moves = (new - ahead).square().sum() + (new_bias - ahead_bias).square().sum()
            model = loss + (residuals * (new_scores - ahead_scores)).sum() + moves / (2 * step)
            if cross_entropy(new_scores, y, reduction="sum") <= model * (1 + 1e-6):
                break
            step /= 2
        reach = 1 + done / (done + 3)
        ahead, ahead_bias = weight.lerp(new, reach), bias.lerp(new_bias, reach)
        ahead_scores = scores.lerp(new_scores, reach)
        weight, bias, scores, step = new, new_bias, new_scores, 1.05 * step
    return weight, bias


def _refitted(x: Tensor, y: Tensor, weight: Tensor, bias: Tensor, l2: float) -> tuple[Tensor, Tensor]:
    is_live = weight != 0
    weight, bias = weight.clone().requires_grad_(), bias.clone().requires_grad_()
    optimiser = torch.optim.LBFGS([weight, bias], max_iter=_REFIT_STEPS, line_search_fn="strong_wolfe")

    def objective() -> Tensor:
        optimiser.zero_grad()
        live = weight * is_live
        value = cross_entropy(x @ live.T + bias, y) + l2 / 2 / len(x) * live.square().sum()
        value.backward()
        return value

    optimiser.step(objective)
    return weight.detach(), bias.detach()


def difference_of_means(task: Split, budgets: Sequence[int]) -> Curve:
    """Ranks the inputs for each label, and fits a logistic regression on the first."""
    rankings = [np.argsort(-abs(task.x[label].mean(0) - task.x[~label].mean(0))) for label in task.y.T]
    for budget in budgets:
        scores = []
        for label, ranking in zip(task.y.T, rankings, strict=True):
            model = LogisticRegression().fit(task.x[:, ranking[:budget]], label)
            scores.append(model.decision_function(task.test_x[:, ranking[:budget]]))
        yield budget, np.transpose(scores)


def abess(task: Split, budgets: Sequence[int]) -> Curve:
    """Each output on its own."""
    import abess as library

    estimator = library.LogisticRegression if task.y.dtype == bool else library.LinearRegression
    for budget in budgets:
        models = [estimator(support_size=[budget]).fit(task.x, target.astype(float)) for target in task.y.T]
        yield budget, np.transpose([task.test_x @ model.coef_ + model.intercept_ for model in models])


def omp(task: Split, budgets: Sequence[int]) -> Curve:
    for budget in budgets:
        yield budget, OrthogonalMatchingPursuit(n_nonzero_coefs=budget).fit(task.x, task.y).predict(task.test_x)
