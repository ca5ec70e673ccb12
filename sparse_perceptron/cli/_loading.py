"""From the data flags to arrays, encoders and models."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..common.checks import whole
from ..readers.source import Layout
from ..readers.task import Task, file_task, named_task
from . import _flags
from ._flags import Options

if TYPE_CHECKING:
    from ..model import SparsePerceptron
    from ..preprocessing.encoder import Encoder


def load_task(options: Options, layout: Layout | None = None) -> Task:
    """Also loads torch. A `layout` is that of a run to go on with."""
    reading = _flags.read_options(options)
    if options.data is not None:
        start_torch(options)
        from ..online.perceptron.backends import resolve_device

        resolve_device(options.device, options.backend)  # a slip should not wait for a large file
        standardise = any(rule.name != "logistic" for rule in _flags.rules(options, is_raw=True))
        return file_task(options.data, options.test, reading, layout, standardise=standardise)
    if options.dataset in (None, "mnist"):
        with ThreadPoolExecutor(1) as pool:  # unzipping releases the GIL, so it hides behind the import
            loading = pool.submit(named_task, options.dataset or "", options.data_dir)
            start_torch(options)
            return loading.result()
    start_torch(options)
    return named_task(options.dataset, options.data_dir)


def start_torch(options: Options) -> None:
    import torch

    if options.threads is not None:
        torch.set_num_threads(whole("--threads", options.threads, 1, 4096))


def fitted_encoder(layout: Layout, x: Any, *, binarize: bool, standardise: bool) -> "Encoder":
    """The names and columns of `layout`, and how to scale inputs like `x`."""
    import torch

    from ..preprocessing.encoder import Encoder

    encoder = Encoder(
        input_names=layout.input_names, class_names=layout.classes, columns=layout.columns, reading=layout.reading
    )
    if binarize:
        if not isinstance(x, np.ndarray):
            raise ValueError("--binarize needs dense numbers; drop it for a sparse file, categories or text")
        return replace(encoder, input_cut=torch.tensor(float(x.max()) / 2))
    if standardise and layout.reading.get("standardize") and isinstance(x, np.ndarray):
        x = np.ascontiguousarray(x)  # the order of summation follows the layout
        deviations = np.where(np.ptp(x, axis=0) > 0, x.std(0), 1.0)
        return replace(encoder, input_mean=torch.from_numpy(x.mean(0)), input_std=torch.from_numpy(deviations))
    return encoder


def count_outputs(classes: list[str], y: np.ndarray, rule: str) -> int:
    """The logistic rule tells two classes apart with one output."""
    return 1 if rule == "logistic" and len(classes) == 2 and y.ndim == 1 else len(classes)


def layout_of(model: "SparsePerceptron") -> Layout:
    names = list(map(str, model.class_names or range(max(2, model.n_outputs))))
    encoder = model.encoder
    reading = encoder.reading | ({"label_sets": True} if model.multilabel else {})
    return Layout(model.n_inputs, model.input_names, names, reading, encoder.columns)


def load_model(options: Options) -> tuple["SparsePerceptron", Layout]:
    start_torch(options)
    from ..model.dense import SparsePerceptron, on_device
    from ..online.perceptron.backends import resolve_device

    model = on_device(SparsePerceptron.load(options.model), resolve_device(options.device, "auto"))
    return model, layout_of(model)
