"""The `ebia` command. Nothing heavy is imported until a command runs."""

import io
import os
import sys

from ebia_dl.common.resources import resource_path
from ebia_dl.errors import InputError, suggest

COMMANDS = (
    "demo",
    "map",
    "inspect",
    "prepare",
    "train",
    "predict",
    "evaluate",
    "compare",
    "change",
    "sample",
    "points",
    "assess",
    "change_points",
    "assess_change",
    "landscapes",
    "pretrain",
    "export",
    "check_device",
    "cache",
)


def _config_text(name: str) -> str:
    return (resource_path("configs") / f"{name}.yaml").read_text(encoding="utf-8")


def _help(command: str | None) -> str:
    """A command's help is its config: the opening comment, then the keys with theirs."""
    if command is None:
        lines = [f"  {name:15}{_config_text(name).splitlines()[0].removeprefix('# ')}" for name in COMMANDS]
        return "\n".join(
            [
                "ebia maps rural settlements as whole entities from Landsat time series.\n",
                "Usage: ebia COMMAND key=value ...\n",
                *lines,
                "\nExample: ebia compare site=my_site.yaml models=[unet,rf] out=runs/my_site",
                f"\nKeys of every command:\n{_keys('options')}",
                "\n'ebia COMMAND --help' lists a command's keys.",
                "Hydra's --cfg job, --config-dir and --multirun work.",
            ]
        )
    opening = _config_text(command).partition("\n\n")[0].replace("# ", "").replace("#\n", "\n")
    return f"{opening}\n\nKeys (??? must be given):\n{_keys(command)}\n{_keys('options')}"


def _keys(name: str) -> str:
    lines = _config_text(name).partition("\n\n")[2].splitlines()
    return "\n".join(f"  {line.lstrip(' -')}" for line in lines if "  # " in line)


def main() -> None:
    command, *arguments = sys.argv[1:] or ["--help"]
    if isinstance(sys.stdout, io.TextIOWrapper):  # on Windows, output that goes to a file lacks most scripts
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        if command in ("-h", "--help", "help"):
            print(_help(None), flush=True)
        elif command == "--version":
            from importlib.metadata import version

            print(version("ebia-dl"))
        elif command not in COMMANDS:
            raise InputError(f"'{command}' is not a command. {suggest(command, COMMANDS)}")
        elif {"-h", "--help"} & set(arguments):
            print(_help(command), flush=True)
        else:
            if sys.stderr.isatty():  # in a log, a mistake's message stands alone
                print(f"Starting {command}. Its libraries take some seconds to load.", file=sys.stderr)
            from ebia_dl.cli.launch import launch

            launch(command, arguments)
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    except BrokenPipeError:  # its reader, such as `head`, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        print(
            f"Error: {error}. Finished work is kept; mend the cause and run the same command again.",
            file=sys.stderr,
        )
        sys.exit(1)
    except KeyboardInterrupt:
        print("Stopped. The same command resumes from here.", file=sys.stderr)
        sys.exit(130)
