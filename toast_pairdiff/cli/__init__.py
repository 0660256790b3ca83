"""The `toast-pairdiff` command.

Each subcommand is a module of this package with `add_arguments(parser)` and `run(args)`. Only the
chosen one is imported, because importing TOAST takes seconds and starts MPI.
"""

import argparse
import importlib
import sys
from collections.abc import Sequence

PROGRAM = "toast-pairdiff"
COMMANDS = {
    "demo": "simulate a small observation with atmosphere and map it",
    "spectra": "estimate EE, EB and BB power spectra of maps",
    "forecast": "forecast sigma(r), or the excess variance of pair differencing",
    "pairs": "list and draw the detector pairs of a focal plane",
    "plot": "draw the maps, convergence, noise fits and spectra in an output folder",
}


def warn(message: str) -> None:
    """Tell the user of a doubt about the result, apart from the result itself."""
    print(f"{PROGRAM}: WARNING: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run one subcommand and return its exit status.

    `ValueError` and `OSError` mean bad input and are shown as one line. Any other exception is a
    bug, and keeps its traceback.
    """
    words = list(sys.argv[1:] if argv is None else argv)
    chosen = next((word for word in words if not word.startswith("-")), None)
    args = _parser(chosen).parse_args(words)
    try:
        return int(args.run_command(args))
    except (ValueError, OSError) as error:
        if args.traceback:
            raise
        print(f"{PROGRAM} {chosen}: error: {_one_line(error)}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130


def _parser(chosen: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog=PROGRAM, description="CMB polarization maps by pair differencing, and their analysis."
    )
    parser.add_argument(
        "--traceback", action="store_true", help="show where in the code an input error arose"
    )
    subparsers = parser.add_subparsers(metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        subparser = subparsers.add_parser(name, help=summary, description=summary)
        if name == chosen:
            module = importlib.import_module(f"{__name__}.{name}")
            module.add_arguments(subparser)
            subparser.set_defaults(run_command=module.run)
    return parser


def _one_line(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}"
    return " ".join(line.strip() for line in str(error).splitlines())
