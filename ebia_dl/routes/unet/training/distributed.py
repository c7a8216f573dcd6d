"""One process for each device of this machine.

Lightning's `ddp` would run the whole command in each. Its `ddp_spawn` sends every tensor through shared
memory with a file descriptor of its own, and reports any failure as text.
"""

import os
import pickle
import signal
import sys
import tempfile
import traceback
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import wait
from pathlib import Path

import torch.distributed
from lightning.fabric.plugins.environments.lightning import find_free_network_port
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.strategies import DDPStrategy
from torch.multiprocessing.spawn import start_processes

from ebia_dl.routes.unet.training.termination import STATUS, Terminated, Termination

POLL_S = 0.2
EXIT_S = 30  # that a process may take to end
_FOLDER = "EBIA_TRAINING_FOLDER"  # tells a process where to report


def ddp_strategy(device: str, may_leave_parameters_unused: bool) -> DDPStrategy:
    has_nccl = device == "cuda" and torch.distributed.is_nccl_available()  # Windows has none
    return DDPStrategy(
        process_group_backend="nccl" if has_nccl else "gloo",
        find_unused_parameters=may_leave_parameters_unused,
    )


def spawn_per_device(function: Callable[[], None], count: int, scratch: Path) -> None:
    """Call `function` in `count` new processes, pass SIGTERM on to them, and raise their first error."""
    scratch.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=scratch) as name, Termination() as termination:
        # Through a file: a pipe would fill, and make each process wait until the one before it has started.
        (folder := Path(name)).joinpath("function").write_bytes(pickle.dumps(function))
        arguments = (folder, find_free_network_port())
        processes = start_processes(_main, arguments, count, join=False).processes
        try:
            while running := [process for process in processes if process.exitcode is None]:
                # By the files too: a process can hang on its way out, as NCCL's do once one has failed.
                if any(process.exitcode for process in processes) or (folder / "error").exists():
                    break  # the others would wait for it without end
                if len(list(folder.glob("done*"))) == count:
                    for process in running:
                        process.join(EXIT_S)
                    break
                if termination.received:
                    for process in running:
                        process.terminate()
                wait([process.sentinel for process in running], POLL_S)
            statuses = {process.exitcode for process in processes} - {0, None}
        finally:
            for process in processes:
                process.kill()
            for process in processes:
                process.join(EXIT_S)
        if statuses & {STATUS, -signal.SIGTERM}:
            raise Terminated
        if (folder / "error").exists():
            raise pickle.loads((folder / "error").read_bytes())
        if statuses:
            raise ChildProcessError(f"A training process ended with status {min(statuses)}")


class ReportFailure(Callback):
    """Tells the parent of an error before Lightning clears up, which may wait for the other processes."""

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        # `fit` words a misconfiguration for the user, and every process meets that alike.
        if isinstance(exception, Exception) and not isinstance(exception, MisconfigurationException):
            _report(exception)


def _main(rank: int, folder: Path, port: int) -> None:
    os.environ.update(LOCAL_RANK=str(rank), NODE_RANK="0", MASTER_ADDR="127.0.0.1", MASTER_PORT=str(port))
    os.environ[_FOLDER] = str(folder)
    if sys.platform == "win32":
        os.environ.setdefault("USE_LIBUV", "0")  # which torch is built without there
    try:
        pickle.loads((folder / "function").read_bytes())()
    except Exception as error:
        _report(error)
        sys.exit(1)
    except SystemExit as error:
        if error.code not in (0, None):
            os._exit(error.code if isinstance(error.code, int) else 1)  # so that nothing can hold it up
    (folder / f"done{rank}").touch()


def _report(error: Exception) -> None:
    """The first failure is the cause: the other processes fail once this one has gone."""
    folder, rank = Path(os.environ[_FOLDER]), int(os.environ["LOCAL_RANK"])
    with suppress(FileExistsError):
        (folder / "failed").touch(exist_ok=False)
        (folder / f"error{rank}").write_bytes(_pickled(error, rank))
        (folder / f"error{rank}").replace(folder / "error")


def _pickled(error: Exception, rank: int) -> bytes:
    trace = f"In training process {rank}:\n{''.join(traceback.format_exception(error))}"
    error.add_note(trace)
    with suppress(Exception):
        pickle.loads(content := pickle.dumps(error))
        return content
    return pickle.dumps(RuntimeError(trace))
