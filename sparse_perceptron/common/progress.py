"""The progress bar."""

from typing import Any

from tqdm import tqdm


class _Bar(tqdm):
    monitor_interval = 0  # tqdm's monitor thread would outlive the bar


def progress_bar(shown: bool, total: int | None, unit: str, done: int = 0, *, exact: bool = False) -> Any:
    return _Bar(total=total, initial=done, unit=f" {unit}", unit_scale=not exact, disable=not shown, dynamic_ncols=True)
