"""The networks of the deep benchmarks. Each takes flat images of 28 by 28."""

import torch
from torch import Tensor, nn


def mlp() -> nn.Module:
    return nn.Sequential(nn.Linear(784, 300), nn.ReLU(), nn.Linear(300, 100), nn.ReLU(), nn.Linear(100, 10))


def convolutional() -> nn.Module:
    def stage(inputs: int, outputs: int) -> nn.Module:
        return nn.Sequential(nn.Conv2d(inputs, outputs, 5, stride=2, padding=2), nn.ReLU())

    head = nn.Flatten(), nn.Linear(784, 64), nn.ReLU(), nn.Linear(64, 10)
    return nn.Sequential(nn.Unflatten(1, (1, 28, 28)), stage(1, 8), stage(8, 16), *head)


class Recurrent(nn.Module):
    """Reads an image as seven strips."""

    def __init__(self) -> None:
        super().__init__()
        self.gru = nn.GRU(112, 48, batch_first=True)
        self.head = nn.Linear(48, 10)

    def forward(self, x: Tensor) -> Tensor:
        return self.head(self.gru(x.view(-1, 7, 112))[1][0])


class Transformer(nn.Module):
    """Attends over seven strips."""

    def __init__(self) -> None:
        super().__init__()
        self.strips = nn.Linear(112, 32)
        self.places = nn.Embedding(7, 32)
        self.layer = nn.TransformerEncoderLayer(32, 2, 64, dropout=0.0, batch_first=True)
        self.head = nn.Linear(32, 10)

    def forward(self, x: Tensor) -> Tensor:
        tokens = self.strips(x.view(-1, 7, 112)) + self.places(torch.arange(7))
        return self.head(self.layer(tokens).mean(1))
