"""Progress bars and messages: live on a terminal or in a notebook, plain lines when piped."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import count

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from ebia_dl.text.entities import Wording

log = logging.getLogger(__name__)

IN_NOTEBOOK = Console().is_jupyter
# A notebook shows what goes to stderr as an error.
console = Console(stderr=not IN_NOTEBOOK, force_jupyter=False, highlight=False, markup=False, soft_wrap=True)
ONCE = {"once": True}  # the `extra` of a message that a command prints only the first time
_LINE_WIDTH = 50

_bars = Progress(
    TextColumn("{task.description}", markup=False),
    BarColumn(),
    MofNCompleteColumn(),
    TimeRemainingColumn(),
    console=console,
    transient=True,
)


@contextmanager
def progress(description: str, total: int) -> Iterator[Callable[[], None]]:
    """Show a bar, and yield the function that advances it. Bars nest."""
    if total > 1 and IN_NOTEBOOK:
        with _counter(description, total) as advance:
            yield advance
        return
    if total < 2 or not console.is_terminal:
        yield lambda: None
        return
    _bars.start()
    task = _bars.add_task(description, total=total)
    try:
        yield lambda: _bars.advance(task)
    finally:
        _bars.remove_task(task)
        if not _bars.tasks:
            _bars.stop()


@contextmanager
def _counter(description: str, total: int) -> Iterator[Callable[[], None]]:
    """A line that rewrites itself. In a notebook, rich's bars would need an extension."""
    done = count()

    def show() -> None:
        console.file.write(f"{description}: {next(done):,} of {total:,}".ljust(_LINE_WIDTH) + "\r")

    show()
    try:
        yield show
    finally:
        console.file.write(" " * _LINE_WIDTH + "\r")


class ConsoleHandler(logging.Handler):
    """Prints messages above the bars, and each warning once."""

    def __init__(self) -> None:
        super().__init__()
        self._printed: set[str] = set()

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        is_warning = record.levelno >= logging.WARNING
        if message in self._printed:
            return
        if is_warning or hasattr(record, "once"):
            self._printed.add(message)
        if is_warning:
            console.print(f"Warning: {message}", style="yellow")
        else:
            console.print(message)


def warn_of_unused(reason: str, **is_given: object) -> None:
    """Name the keys that were given and have no part in this run."""
    for key, given in is_given.items():
        if given:
            log.warning("%s, so '%s' is not used.", reason, key)


class _Collector(logging.Handler):
    """It stands first, so that the other handlers get its wording too."""

    def __init__(self, wording: Wording) -> None:
        super().__init__()
        self.wording = wording
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        if (message := self.wording(record.getMessage())) != record.getMessage():
            record.msg, record.args = message, ()
        if record.levelno >= logging.WARNING and message not in self.messages:
            self.messages.append(message)


@contextmanager
def collect_warnings(wording: Wording) -> Iterator[list[str]]:
    """Yield a list that fills with the package's warnings, so that outputs can repeat them."""
    logger, collector = logging.getLogger("ebia_dl"), _Collector(wording)
    # Any handler switches off Python's own printing of warnings, which a script may rely on.
    handlers = [collector] if logger.hasHandlers() else [collector, ConsoleHandler()]
    logger.handlers = [*handlers, *logger.handlers]
    # In a notebook someone is watching, and wants to know what is being done and downloaded.
    level = logger.level
    if IN_NOTEBOOK and level == logging.NOTSET:
        logger.setLevel(logging.INFO)
    try:
        yield collector.messages
    finally:
        logger.setLevel(level)
        for handler in handlers:
            logger.removeHandler(handler)
