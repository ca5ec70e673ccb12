"""Tells whether sparse-perceptron works on this machine's GPU, by running each path there against the CPU's result."""

import argparse
import json
import multiprocessing
import platform
import sys
import time
from collections.abc import Callable
from functools import partial
from importlib import metadata
from multiprocessing.connection import Connection
from pathlib import Path
from typing import NamedTuple

sys.path[:0] = [str(Path(__file__).parent), str(Path(__file__).parents[1])]  # so that a bare checkout will do

import gpu_checks
import sparse_perceptron

_ALL_SECONDS = 280
_CHECK_SECONDS = 120
_LIBRARIES = ("torch", "triton", "numba", "numpy")


class Outcome(NamedTuple):
    verdict: str  # "passed", "failed" or "skipped"
    seconds: float
    detail: str


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="mps" if sys.platform == "darwin" else "cuda", help="or cuda:1, or cpu")
    parser.add_argument("--quick", action="store_true", help="smaller problems")
    parser.add_argument("--only", nargs="+", choices=gpu_checks.CHECKS, metavar="CHECK", help="by their names")
    parser.add_argument("--json", action="store_true", help="print one JSON object in place of the table")
    options = parser.parse_args(arguments)
    deadline = time.monotonic() + _ALL_SECONDS

    outcomes = {"device": isolated(partial(gpu_checks.device_name, options.device), _CHECK_SECONDS)}
    for name in options.only or gpu_checks.CHECKS:
        if outcomes["device"].verdict == "passed":
            check = partial(gpu_checks.CHECKS[name], options.device, options.quick)
            outcomes[name] = isolated(check, min(_CHECK_SECONDS, deadline - time.monotonic()))
        else:
            outcomes[name] = Outcome("skipped", 0.0, "no device")
    has_passed = all(outcome.verdict != "failed" for outcome in outcomes.values())
    if options.json:
        checks = [{"name": name, **outcome._asdict()} for name, outcome in outcomes.items()]
        print(json.dumps({"passed": has_passed, "device": options.device, "versions": _versions(), "checks": checks}))
    else:
        _print_table(outcomes)
    return 0 if has_passed else 1


def isolated(check: Callable[[], str], seconds: float) -> Outcome:
    """In a process of its own, since a fault on a GPU spoils all later calls, and a kernel that hangs never returns."""
    context = multiprocessing.get_context("fork" if sys.platform == "linux" else "spawn")
    receiver, sender = context.Pipe(duplex=False)
    process, started = context.Process(target=_report, args=(check, sender)), time.monotonic()  # type: ignore[attr-defined]
    process.start()
    sender.close()
    try:
        verdict, detail = receiver.recv() if receiver.poll(max(seconds, 0)) else ("failed", "it ran out of time")
    except EOFError:
        process.join()
        verdict, detail = "failed", f"its process died with the code {process.exitcode}"
    finally:
        process.kill()
        process.join()
    return Outcome(verdict, round(time.monotonic() - started, 2), detail)


def _report(check: Callable[[], str], sender: Connection) -> None:
    sys.stdout = sys.stderr
    gpu_checks.forbid_fallbacks()
    try:
        sender.send(("passed", check()))
    except gpu_checks.NotForThisDeviceError as reason:
        sender.send(("skipped", str(reason)))
    except Exception as error:
        sender.send(("failed", f"{type(error).__name__}: {' '.join(str(error).split())}"))


def _versions() -> dict[str, str | None]:
    installed = {name: next(iter(metadata.distributions(name=name)), None) for name in _LIBRARIES}
    versions = {name: None if found is None else found.version for name, found in installed.items()}
    return {"sparse-perceptron": sparse_perceptron.__version__, "python": platform.python_version(), **versions}


def _print_table(outcomes: dict[str, Outcome]) -> None:
    width = max(map(len, outcomes))
    print(f"{'check':{width}}  verdict  seconds")
    for name, (verdict, seconds, detail) in outcomes.items():
        print(f"{name:{width}}  {verdict:7}  {seconds:7.1f}  {detail[:400]}")
    print(", ".join(f"{name} {version or 'is missing'}" for name, version in _versions().items()))


if __name__ == "__main__":
    sys.exit(main())
