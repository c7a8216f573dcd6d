"""What every command does around its work: options, a runtime, and outputs that appear whole."""

import logging
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, TypedDict

import filelock
from pydantic import Field

from ebia_dl.common.hashing import digest
from ebia_dl.config.models import ModelConfig, TrainerConfig, trainer_config
from ebia_dl.config.schema import Count, FilePath, NotNegative, settings, validate
from ebia_dl.errors import InputError
from ebia_dl.outputs.ownership import check_replaceable, outdated_files
from ebia_dl.outputs.publishing import publish
from ebia_dl.outputs.record import files_in, write_record
from ebia_dl.text.entities import Wording
from ebia_dl.tiling.cache import Lease, cache_entry, prune
from ebia_dl.tiling.console import collect_warnings, warn_of_unused
from ebia_dl.tiling.remote_session import DOWNLOADS, RemoteSession
from ebia_dl.tiling.runtime import Runtime, available_cores, default_cache
from ebia_dl.tiling.workers import connect

log = logging.getLogger(__name__)

GB = 10**9


class Options(TypedDict, total=False):
    """The keys that every command takes. `configs/options.yaml` explains them."""

    seed: int
    device: str
    tile_size: int
    workers: int | None
    cache: str | Path | None
    scheduler: str | None
    downloads: int
    max_missing_scenes: int | None
    trust_code: bool
    cache_limit_gb: float | None


@settings
class CheckedOptions:
    seed: Annotated[int, Field(ge=0, lt=2**32)] = 0
    device: Annotated[str, Field(pattern=r"^(auto|cpu|mps|cuda(:\d+)?)$")] = "auto"
    tile_size: Annotated[int, Field(ge=16, le=8192)] = 512
    workers: Count | None = None
    cache: FilePath | None = None
    scheduler: Annotated[str, Field(pattern=r"^(local|(tcp|tls)://.+)$")] | None = None
    downloads: Annotated[int, Field(ge=1, le=128)] = DOWNLOADS
    max_missing_scenes: Annotated[int, Field(ge=0, strict=True)] | None = None
    trust_code: bool = False
    cache_limit_gb: NotNegative | None = 100

    @property
    def cache_folder(self) -> Path:
        return self.cache or default_cache()


def check_options(options: Options) -> CheckedOptions:
    checked: CheckedOptions = validate(CheckedOptions, options)
    return checked


@dataclass(frozen=True)
class Run:
    runtime: Runtime
    out: Path
    folder: Path  # outputs are written here, and move to `out` when the command succeeds
    warnings: list[str]
    wording: Wording


def warn_of_unused_trainer(models: Iterable[ModelConfig], trainer: TrainerConfig) -> None:
    if all(model.route != "unet" for model in models):
        warn_of_unused("No U-Net is trained", trainer=trainer != trainer_config("default"))


@contextmanager
def start_run(
    command: str,
    out: str | Path | None,
    config: Mapping[str, Any],
    options: Options,
    *,
    writes: Iterable[str],
    uses_device: bool = False,
) -> Iterator[Run]:
    """Run a command. If it fails or is interrupted, its unfinished work stays in the cache for a rerun.

    `writes` names the files that it may write, so that one of the user's in their way stops it at once.
    """
    chosen = check_options(options)
    cache = chosen.cache_folder
    device = _device(chosen.device, uses_device)
    sites = [site for site in (config.get("site"), *config.get("sites", ())) if site]
    wording = Wording(sites[0].entity if sites else None, tuple(site.name for site in sites))
    with ExitStack() as stack:
        _make_folder(cache / "work", "cache")
        if out is None:
            out = stack.enter_context(tempfile.TemporaryDirectory())
        target = validate(FilePath, out, "out")
        lease = Lease(cache)
        stack.callback(lease.release)
        stack.enter_context(lease.recording())
        scratch = cache_entry(cache, "work", digest(target.resolve(), command))
        stack.enter_context(_lock_output(scratch, target))
        check_replaceable(target, command, writes)
        folder = stack.enter_context(_staging(target, command))
        cluster, workers = stack.enter_context(
            connect(chosen.scheduler, chosen.workers or available_cores(), scratch)
        )
        runtime = Runtime(
            cache=cache,
            scratch=scratch,
            seed=chosen.seed,
            device=device,
            tile_size=chosen.tile_size,
            workers=workers,
            cluster=cluster,
            session=RemoteSession(chosen.downloads, chosen.max_missing_scenes),
            trust_code=chosen.trust_code,
        )
        run = Run(runtime, target, folder, stack.enter_context(collect_warnings(wording)), wording)
        try:
            yield run
        except InputError as error:
            error.args = (wording(str(error)),) if wording.entity else error.args
            raise
        resolved = {**config, **vars(chosen), "device": device, "workers": workers, "cache": cache}
        write_record(folder, command, resolved, run.warnings)
        _deliver(run, command, config)
        shutil.rmtree(scratch, ignore_errors=True)
    if chosen.cache_limit_gb is not None:
        _keep_within_limit(cache, chosen.cache_limit_gb)


def _deliver(run: Run, command: str, config: Mapping[str, Any]) -> None:
    """Move the outputs into `out`. If they cannot go there, they are kept in the cache."""
    written = files_in(run.folder)
    try:
        check_replaceable(run.out, command, written)  # the user may have saved an edit during the run
        publish(run.folder, run.out, written, outdated_files(run.out, command, written, config))
    except InputError as error:
        recovery_folder = run.runtime.scratch / "unpublished"
        shutil.rmtree(recovery_folder, ignore_errors=True)
        shutil.move(run.folder, recovery_folder)
        raise InputError(
            f"{error} Until you run it again, the new files are in {recovery_folder}."
        ) from error


def _device(name: str, is_used: bool) -> str:
    """Torch takes seconds to import, so it is asked only about a device that is used or was named."""
    if name == "cpu" or (name == "auto" and not is_used):
        return "cpu"
    from ebia_dl.routes.devices import choose_device

    return choose_device(name)


def _keep_within_limit(cache: Path, limit_gb: float) -> None:
    """Only after a success: at any other time it could remove what a rerun would resume from."""
    try:
        freed = sum(entry.size for entry in prune(cache, limit_gb * GB))
    except OSError as error:
        log.warning("The cache could not be brought within its limit (%s).", error)
        return
    if freed:
        log.info("Removed %.2f GB from the cache, to keep within cache_limit_gb=%g.", freed / GB, limit_gb)


def _make_folder(path: Path, key: str) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"{key}: cannot make the folder {path} ({error.strerror}). Choose another."
        ) from error


@contextmanager
def _lock_output(scratch: Path, out: Path) -> Iterator[None]:
    try:
        lock = filelock.FileLock(scratch.with_suffix(".lock")).acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(f"Another run is writing to {out}. Wait for it, or choose another 'out'.") from None
    with lock:
        yield


@contextmanager
def _staging(out: Path, command: str) -> Iterator[Path]:
    folder = out / f".{command}.partial"
    new = [path for path in (out, *out.parents) if not path.exists()]
    shutil.rmtree(folder, ignore_errors=True)  # left by a run that was killed
    _make_folder(folder, "out")
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)
        with suppress(OSError):
            for path in new:
                path.rmdir()  # succeeds only where nothing was published
