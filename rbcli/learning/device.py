"""Where training runs, and the state of torch while it does."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from rbcli.errors import InputError

_PARALLEL_WORK = 2e8  # weights times batch size, below which a second thread only waits


def choose_device(name: str) -> torch.device:
    if name == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    try:
        device = torch.device(name)
        torch.zeros(1, dtype=torch.float64, device=device).item()
    except (AssertionError, ImportError, RuntimeError, TypeError) as error:
        raise InputError(
            f"--device: cannot train on '{name}': {str(error).splitlines()[0]:.200}",
            "Choose auto, cpu, or a GPU with double precision, such as cuda.",
        ) from error
    return device


@contextmanager
def tuned_for(work: float) -> Iterator[None]:
    threads = torch.get_num_threads()
    torch.set_num_threads(threads if work > _PARALLEL_WORK else 1)
    torch.set_flush_denormal(True)  # the moments of settled weights underflow, which is slow
    try:
        yield
    finally:
        torch.set_flush_denormal(False)
        torch.set_num_threads(threads)
