"""The CPU kernel of the compact model."""

from typing import Any

import numpy as np

from ._jit import kernel

_TILE = 4


@kernel()
def live_scores(x: Any, starts: Any, columns: Any, values: Any, scale: Any, bias: Any, scores: Any) -> None:
    """scores = (x * scale) @ W.T + bias for a CSR matrix W. Four rows share each load of a weight."""
    last = len(x) - 1
    for top in range(0, len(x), _TILE):
        a, b, c, d = top, min(top + 1, last), min(top + 2, last), min(top + 3, last)
        for output in range(len(bias)):
            sum_a = sum_b = sum_c = sum_d = np.float32(0)
            # Unsigned indices spare the check for negative ones.
            for entry in range(np.uint64(starts[output]), np.uint64(starts[output + 1])):
                column, weight = np.uint32(columns[entry]), values[entry] * scale[()]
                sum_a += weight * np.float32(x[a, column])
                sum_b += weight * np.float32(x[b, column])
                sum_c += weight * np.float32(x[c, column])
                sum_d += weight * np.float32(x[d, column])
            scores[a, output], scores[b, output] = sum_a + bias[output], sum_b + bias[output]
            scores[c, output], scores[d, output] = sum_c + bias[output], sum_d + bias[output]
