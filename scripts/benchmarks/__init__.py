"""The benchmarks. Each section prints Markdown tables; docs/benchmarks.md gives their method."""

import argparse
import os
import platform
from importlib import import_module
from pathlib import Path

_SECTIONS = {
    "speed": "training",
    "breakdown": "breakdown",
    "release": "release",
    "online": "online",
    "files": "files",
    "batches": "training",
    "scaling": "training",
    "sparse": "training",
    "sweep": "training",
    "command": "processes",
    "memory": "processes",
    "backends": "devices",
    "gpu_counts": "gpu_counts",
    "inference": "inference",
    "prediction": "inference",
    "theory": "inference",
    "accuracy": "linear_models",
    "tradeoff": "linear_models",
    "logistic_accuracy": "logistic",
    "logistic_speed": "logistic",
    "text_tradeoff": "text_tradeoff",
    "lasting": "lasting",
    "regression": "lasting",
    "tables": "tables",
    "tables_expanded": "tables",
    "tables_speed": "tables",
    "greedy_speed": "greedy_speed",
    "greedy_device": "greedy_speed",
    "greedy_scaling": "greedy_speed",
    "greedy_accuracy": "greedy_accuracy",
    "greedy_tradeoff": "greedy_accuracy",
    "newton_speed": "newton",
    "newton_accuracy": "newton",
    "newton_tradeoff": "newton",
    "storing_speed": "memories",
    "storing_capacity": "memories",
    "storing_cortex": "memories",
    "storing_pictures": "memories",
    "deep_step": "networks",
    "deep": "networks",
    "pretrained_cost": "pretrained",
    "pretrained": "pretrained",
}
_SLOW = (
    "lasting",
    "tables",
    "tables_expanded",
    "tradeoff",
    "logistic_accuracy",
    "text_tradeoff",
    "greedy_accuracy",
    "greedy_tradeoff",
    "newton_accuracy",
    "newton_tradeoff",
    "storing_capacity",
    "storing_cortex",
    "storing_pictures",
    "deep",
    "pretrained",
)
_ON_ANY_DEVICE = ("backends", "greedy_device", "newton_speed", "storing_speed")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description="Measure speed, memory and accuracy beside the peers.")
    parser.add_argument("--only", nargs="+", choices=_SECTIONS, metavar="SECTION", help=" ".join(_SECTIONS))
    parser.add_argument("--all", action="store_true", help=f"also the slow sections: {' '.join(_SLOW)}")
    parser.add_argument("--device", default="cpu", help=f"any other runs only {', '.join(_ON_ANY_DEVICE)}")
    parser.add_argument("--threads", type=int, default=2, help="(default: 2)")
    parser.add_argument("--rounds", type=int, default=5, help="of each timing (default: 5)")
    parser.add_argument("--out", type=Path, default=Path("figures"), metavar="DIR", help="for the trade-off pictures")
    parser.add_argument("--against", default="40bf760", metavar="COMMIT", help="for the section release")
    options = parser.parse_args(arguments)
    import torch

    from sparse_perceptron.common.devices import resolve_device

    try:
        options.device = resolve_device(options.device, "auto")
    except ValueError as error:
        parser.exit(2, f"{parser.prog}: error: {error}\n")
    torch.set_num_threads(options.threads)
    usual = [name for name in _SECTIONS if options.all or name not in _SLOW]
    gpu = f", {torch.cuda.get_device_name(options.device)}" if options.device.type == "cuda" else ""
    print(f"{platform.machine()}, {options.threads} threads on {os.cpu_count()} cores{gpu}, torch {torch.__version__}")
    for name in options.only or (usual if options.device.type == "cpu" else _ON_ANY_DEVICE):
        print(f"\n## {name}\n", flush=True)
        getattr(import_module(f".{_SECTIONS[name]}", __name__), name)(options)
