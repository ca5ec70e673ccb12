"""From the data flags to arrays and models."""

from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING

import numpy as np

from ..common.checks import whole
from ..data.files.source import Layout
from ..data.task import Task, file_task, named_task
from . import _flags
from ._flags import Options

if TYPE_CHECKING:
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


def model_frame(task: Task, *, binarize: bool) -> "SparsePerceptron":
    """A model without weights that knows the task's names, and how to prepare its inputs."""
    import torch

    from ..model.dense import SparsePerceptron

    x, layout = task.train[0], task.layout
    frame = SparsePerceptron(layout.n_inputs, len(layout.classes))
    frame.input_names, frame.class_names, frame._reading = layout.input_names, layout.classes, layout.reading
    if binarize:
        if not isinstance(x, np.ndarray):
            raise ValueError("--binarize needs dense data; drop it for a sparse file")
        frame.input_cut = torch.tensor(float(x.max()) / 2)
    elif layout.reading.get("standardize"):
        frame.input_mean = torch.from_numpy(x.mean(0))
        frame.input_std = torch.from_numpy(np.where(np.ptp(x, axis=0) > 0, x.std(0), 1.0))
    return frame


def load_model(options: Options) -> tuple["SparsePerceptron", Layout]:
    start_torch(options)
    from ..backends import resolve_device
    from ..model.dense import SparsePerceptron

    model = SparsePerceptron.load(options.model)._on(resolve_device(options.device, "auto"))
    names = model.class_names or [str(index) for index in range(max(2, model.n_outputs))]
    return model, Layout(model.n_inputs, model.input_names, names, model._reading)
