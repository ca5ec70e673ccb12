"""From the data flags to arrays and models."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ..common.checks import whole
from ..data.files.source import Layout
from ..data.task import Task, file_task, named_task
from . import _flags
from ._flags import Options

if TYPE_CHECKING:
    from ..data.encoder import Encoder
    from ..model.dense import SparsePerceptron


def load_task(options: Options) -> Task:
    """Also loads torch."""
    reading = _flags.read_options(options)
    if options.data is not None:
        task = file_task(options.data, options.test, reading)
    elif options.dataset in (None, "mnist"):
        with ThreadPoolExecutor(1) as pool:  # unzipping releases the GIL, so it hides behind the import
            loading = pool.submit(named_task, options.dataset or "", options.data_dir)
            start_torch(options)
            return loading.result()
    else:
        task = named_task(options.dataset, options.data_dir)
    start_torch(options)
    return task


def start_torch(options: Options) -> None:
    import torch

    if options.threads is not None:
        torch.set_num_threads(whole("--threads", options.threads, 1, 4096))


def fitted_encoder(task: Task, *, binarize: bool) -> "Encoder":
    """The task's names, and how to prepare its inputs."""
    import torch

    from ..data.encoder import Encoder

    x, layout = task.train[0], task.layout
    encoder = Encoder(input_names=layout.input_names, class_names=layout.classes, reading=layout.reading)
    if binarize:
        if not isinstance(x, np.ndarray):
            raise ValueError("--binarize needs dense data; drop it for a sparse file")
        return replace(encoder, input_cut=torch.tensor(float(x.max()) / 2))
    if layout.reading.get("standardize"):
        deviations = np.where(np.ptp(x, axis=0) > 0, x.std(0), 1.0)
        return replace(encoder, input_mean=torch.from_numpy(x.mean(0)), input_std=torch.from_numpy(deviations))
    return encoder


def load_model(options: Options) -> tuple["SparsePerceptron", Layout]:
    start_torch(options)
    from ..backends import resolve_device
    from ..model.dense import SparsePerceptron, on_device

    model = on_device(SparsePerceptron.load(options.model), resolve_device(options.device, "auto"))
    names = model.class_names or [str(index) for index in range(max(2, model.n_outputs))]
    return model, Layout(model.n_inputs, model.input_names, names, model.encoder.reading)
