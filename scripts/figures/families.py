"""How each family of constraints is named and coloured, the same in every figure."""

from typing import NamedTuple

import pandas as pd
from matplotlib.figure import Figure

from sparse_perceptron import plots

Made = tuple[Figure, dict[str, pd.DataFrame]]


class Family(NamedTuple):
    title: str
    axis: str
    colour: str


# By field of Constraints.
FAMILIES = {
    "threshold": Family("Threshold", "threshold $h/(Nw)$", plots.SKY),
    "margin": Family("Margin", r"margin $\kappa/(\sqrt{N}w)$", plots.GREEN),
    "inhibitory": Family("Sign", "inhibitory fraction", plots.PURPLE),
    "sparsity": Family(r"$\ell_0$", "required sparsity $1-p$", plots.BLUE),
    "gap": Family("Gap", r"gap $\Delta/w$", plots.RED),
    "keep": Family("Quenched", "fraction of inputs kept", plots.GREY),
}
CAPACITY = r"capacity $\alpha_c$"
