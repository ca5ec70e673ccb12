"""One of three ranks. It learns its share of each stream, and pickles what it got."""

import os
import pickle
import sys
from datetime import timedelta
from pathlib import Path

import numpy as np
import torch
from streams import KINDS, new, problem
from torch import distributed


def shared_stream(kind, rank):
    """The ranks' shares are uneven, and often empty."""
    (x, y), rng = problem(kind), np.random.default_rng(0)
    trainer = new(x, loss=kind, group=distributed.group.WORLD)
    for rows in np.split(np.arange(3000), [0, 1, 700, 800, 2500]):
        own = np.split(rows, np.sort(rng.choice([0, len(rows) // 3, len(rows)], 2)))[rank]
        trainer.partial_fit(x[own], y[own])
        if rank == 1:
            trainer.predict(x), trainer.stream_accuracy, pickle.dumps(trainer)
    return trainer


def faults(rank):
    x, y = problem("softmax", 20)
    messages = {}
    for cause, bad in {"NaN": (x / 0 * 0, y), "inputs": (x[:, 1:], y), "out of range": (x, y + 1)}.items():
        try:
            new(x, group=distributed.group.WORLD).partial_fit(*(bad if rank == 2 else (x, y)))
            messages[cause] = "no error"
        except ValueError as error:
            messages[cause] = str(error)
    return messages


def beside_ddp(group):
    x, y = problem("softmax")
    network = torch.nn.parallel.DistributedDataParallel(torch.nn.Linear(40, 4), process_group=group)
    trainer = new(x, group=group)
    for rows in torch.arange(group.rank(), 3000, 2).split(100):
        loss = torch.nn.functional.cross_entropy(network(x[rows]), y[rows])
        trainer.partial_fit(x[rows], y[rows])
        loss.backward()
    return trainer


def main(rank, folder):
    torch.set_num_threads(1)
    store = distributed.FileStore(str(folder / "store"), 3)
    distributed.init_process_group("gloo", store=store, rank=rank, world_size=3, timeout=timedelta(seconds=120))
    pair = distributed.new_group([1, 2])
    outcomes = {kind: shared_stream(kind, rank) for kind in KINDS} | {"faults": faults(rank)}
    if rank:
        outcomes["beside DDP"] = beside_ddp(pair)
    (folder / f"{rank}.pickle").write_bytes(pickle.dumps(outcomes))
    distributed.barrier()
    distributed.destroy_process_group()


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]))
    os._exit(0)  # DDP's group keeps its threads, and one that outlives Python may abort the process
