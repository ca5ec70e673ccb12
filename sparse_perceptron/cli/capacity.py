"""What constraints cost in theory: the capacity and sparsity of a large perceptron on random patterns."""

import argparse

import numpy as np

from ..constraints import Constraints, given
from . import _flags, _report


def configure(parser: argparse.ArgumentParser) -> None:
    _flags.add_constraint_flags(parser)
    rates = _flags.listed(float)
    parser.add_argument(
        "--f-in", type=rates, default=[0.5], metavar="X", help="input firing rate, or a list (default: 0.5)"
    )
    parser.add_argument("--f-out", type=float, default=0.5, metavar="X", help="output firing rate (default: 0.5)")
    parser.add_argument("--gap-for-sparsity", type=float, metavar="X", help="find the gap that gives this sparsity")
    _flags.add_json_flag(parser)


def run(options: _flags.Options) -> None:
    from ..theory import critical_capacity, gap_for_sparsity

    strengths = _flags.strengths(options)
    if options.gap_for_sparsity is not None:
        if options.gap is None:
            strengths.pop("gap", None)  # `--constraint gap` alone names no strength
        strengths["gap"] = gap_for_sparsity(
            options.gap_for_sparsity, Constraints(**strengths), options.f_in, options.f_out
        )
    constraints = Constraints(**strengths)
    result = critical_capacity(constraints, options.f_in, options.f_out)
    atoms = result.distribution.atoms
    if options.json:
        _report.print_json(
            {
                "capacity": result.capacity,
                "sparsity": result.sparsity,
                "gap": np.asarray(result.gap).tolist(),
                "atoms": [{"weight": weight, "mass": mass} for weight, mass in atoms.items()],
                "config": {"constraints": given(constraints), "f_in": options.f_in, "f_out": options.f_out},
            }
        )
        return
    print(f"capacity  {result.capacity:.6f} patterns per input")
    print(f"sparsity  {result.sparsity:.6f}")
    print(f"gap       {', '.join(f'{gap:.6f}' for gap in np.atleast_1d(result.gap))}")
    print(f"atoms     {', '.join(f'{mass:.4f} at {weight:g}' for weight, mass in atoms.items())}")
