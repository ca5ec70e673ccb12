"""MNIST, which ships with the package, its relatives through torchvision, and any folder of IDX files."""

import contextlib
import os
import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...common.files import PathLike
from .arrays import read_idx
from .source import ReadOptions, Table, opened

if TYPE_CHECKING:
    from torch import Tensor

_EMNIST_SPLITS = ("balanced", "byclass", "bymerge", "digits", "letters", "mnist")
_TORCHVISION_CLASSES = {"fashion-mnist": "FashionMNIST", "kmnist": "KMNIST"} | {
    f"emnist-{split}": "EMNIST" for split in _EMNIST_SPLITS
}
_ALIASES = {"fashion": "fashion-mnist", "fashionmnist": "fashion-mnist", "emnist": "emnist-balanced"}
NAMES = ("mnist", *_TORCHVISION_CLASSES)


class Dataset(NamedTuple):
    """Images as the rows of `x` [images, pixels], in the type of their file, and their labels `y` [images].

    >>> x, y = load_dataset()[1]
    >>> x.dtype, y[:3].tolist()
    (torch.uint8, [7, 2, 1])
    """

    x: "Tensor"
    y: "Tensor"


class ImageSet(NamedTuple):
    train: tuple[np.ndarray, np.ndarray]
    test: tuple[np.ndarray, np.ndarray]
    classes: np.ndarray  # the label behind each index


def load_dataset(name: str = "mnist", data_dir: PathLike | None = None) -> tuple[Dataset, Dataset]:
    """The training and test parts of "mnist", "fashion-mnist", "kmnist", "emnist" or "emnist-<split>".

    If `data_dir` holds IDX files, gzipped or not, they are read, and `name` may be anything. Otherwise the
    relatives of MNIST are downloaded into it, or by default into ~/.cache/sparse-perceptron.

    >>> train, test = load_dataset("mnist")
    >>> tuple(train.x.shape), tuple(test.y.shape)
    ((60000, 784), (10000,))
    """
    import torch

    images = read_named(name, data_dir)
    labels = images.classes.astype(np.int64)
    train, test = (Dataset(torch.from_numpy(x), torch.from_numpy(labels[y])) for x, y in (images.train, images.test))
    return train, test


def read_named(name: str, data_dir: PathLike | None) -> ImageSet:
    name = name.lower().replace("_", "-")
    name = _ALIASES.get(name, name)
    paths = _locate(name, None if data_dir is None else Path(data_dir).expanduser())
    train, test = map(_read_images, paths)
    if train.labels is None or test.labels is None:
        missing = paths[train.labels is not None]
        raise FileNotFoundError(
            f"{missing} has no label file beside it, named like it with labels-idx1 for images-idx3"
        )
    if train.x.shape[1:] != test.x.shape[1:]:
        raise ValueError(f"{paths[0]} holds images of shape {train.x.shape[1:]}, but {paths[1]} of {test.x.shape[1:]}")
    classes = np.unique(train.labels)
    if unknown := np.setdiff1d(test.labels, classes).tolist():
        raise ValueError(f"{paths[1]} comes with labels {unknown}, classes without examples in the training set")

    def part(x: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return x.reshape(len(x), -1), np.searchsorted(classes, labels)

    return ImageSet(part(train.x, train.labels), part(test.x, test.labels), classes)


def _read_images(path: Path) -> Table:
    with opened(path) as source:
        return read_idx(source, ReadOptions())


def _locate(name: str, data_dir: Path | None) -> tuple[Path, Path]:
    """The files of the training and the test images."""
    if data_dir is None and name not in NAMES:
        raise ValueError(f"unknown dataset {name!r}; choose from {', '.join(NAMES)}, or give a folder of IDX files")
    root = data_dir or (_shipped_mnist() if name == "mnist" else _cache())
    raw = root / _TORCHVISION_CLASSES.get(name, "MNIST") / "raw"
    prefix = f"{name}-" if name.startswith("emnist") else ""
    if paths := _image_files(raw, prefix) or _image_files(root, prefix):
        return paths
    parts = ("train", "test" if prefix else "t10k")
    files = ", ".join(f"{prefix}{part}-{kind}-ubyte" for part in parts for kind in ("images-idx3", "labels-idx1"))
    if name not in _TORCHVISION_CLASSES:
        raise FileNotFoundError(f"no IDX data set in {root}; it needs {files}, gzipped or not")
    try:
        _download(name, root)
    except Exception as error:  # torchvision passes on whatever the network or the archive raised
        reason = " ".join(str(error).split())[:200]
        raise OSError(f"could not download {name} ({reason}); put {files}, gzipped or not, into {raw}") from error
    if paths := _image_files(raw, prefix):
        return paths
    raise FileNotFoundError(f"the download of {name} is incomplete; put {files}, gzipped or not, into {raw}")


def _image_files(folder: Path, prefix: str) -> tuple[Path, Path] | None:
    found = []
    for part in ("train", "(t10k|test)"):
        pattern = re.compile(rf"{prefix or '.*'}{part}[-_.]images[-_.]idx\d([-_.]\w+)?(\.gz)?")
        matches = sorted(path for path in folder.glob("*") if pattern.fullmatch(path.name) and path.is_file())
        if len({re.split("images", path.name)[0] for path in matches}) > 1:
            raise ValueError(f"{folder} holds several data sets ({matches[0].name}, {matches[-1].name}); name one")
        found += matches[:1]
    return (found[0], found[1]) if len(found) == 2 else None


def _download(name: str, root: Path) -> None:
    from torchvision import datasets

    split = {"split": name.removeprefix("emnist-")} if name.startswith("emnist") else {}
    with contextlib.redirect_stdout(sys.stderr):
        getattr(datasets, _TORCHVISION_CLASSES[name])(str(root), download=True, **split)


def _shipped_mnist() -> Path:
    in_wheel = Path(__file__).parents[2] / "data" / "mnist"
    return in_wheel if in_wheel.is_dir() else Path(__file__).parents[3] / "data" / "mnist"


def _cache() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "sparse-perceptron"
