"""Benchmarks of toast_pairdiff and other mapmakers. Linux only; run from the checkout.

python -m workflows.benchmark prepare                   simulate the data sets
python -m workflows.benchmark run --furax-venv DIR      time every part
python -m workflows.benchmark run ours cores            time some parts, or single jobs
python -m workflows.benchmark tables                    print the results as Markdown
"""

import argparse
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

from .jobs import JOBS, PARTS, Job
from .launch import CHECKOUT
from .settings import Size, folder_size

_PART_NAMES = [*PARTS, "day"]
_FURAX_RELEASE = "0.17"


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m workflows.benchmark",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("command", choices=["prepare", "run", "tables"])
    add("parts", nargs="*", help=f"any of {', '.join(_PART_NAMES)}, or job names (default: all)")
    add("--out", type=Path, default=Path("out/benchmark"), help="folder of data and results")
    add("--pairs", type=int, help=f"rough number of pairs (default {Size.pairs})")
    add("--minutes", type=float, help=f"length of a scan (default {Size.minutes:g})")
    add("--nside", type=int, help=f"resolution of the maps (default {Size.nside})")
    add("--repeats", type=int, help="processes for each job (default: 3 for short jobs, else 1)")
    add("--furax-venv", type=Path, help="virtual environment that holds furax[mapmaking,toast]")
    add(
        "--schedule",
        type=Path,
        default=CHECKOUT / "configs" / "schedule_1day.txt",
        help="TOAST schedule of the part 'day' (default: configs/schedule_1day.txt)",
    )
    add("--day-thin", type=int, default=8, help="the day keeps one pair in this many (default 8)")
    return parser


def _jobs(names: list[str]) -> list[Job]:
    jobs = {}
    for name in names:
        if name not in _PART_NAMES and name not in JOBS:
            raise ValueError(
                f"'{name}' is neither a part ({', '.join(_PART_NAMES)}) "
                f"nor a job ({', '.join(JOBS)})"
            )
        for job in [JOBS[name]] if name in JOBS else PARTS.get(name, []):
            jobs[job.name] = job
    return list(jobs.values())


def _furax_python(venv: Path | None, jobs: list[Job]) -> Path | None:
    needing = [job.name for job in jobs if job.package == "furax_ml"]
    if not needing:
        return None
    if venv is None:
        raise ValueError(f"the jobs {', '.join(needing)} need --furax-venv")
    python = venv.absolute() / "bin" / "python"
    if not python.exists():
        raise ValueError(f"--furax-venv: there is no {python}")
    # Under Python 3.11, pip silently settles for a release with another interface.
    release = "from importlib.metadata import version; print(version('furax'))"
    found = subprocess.run([python, "-c", release], capture_output=True, text=True).stdout.strip()
    if not found.startswith(f"{_FURAX_RELEASE}."):
        raise ValueError(
            f"--furax-venv: {venv} holds {f'furax {found}' if found else 'no furax'}; "
            f"the benchmark needs furax {_FURAX_RELEASE}, under Python 3.12 or later"
        )
    return python


def _prepare(jobs: list[Job], size: Size, root: Path) -> None:
    for name in dict.fromkeys(job.data for job in jobs):
        if not (root / "data" / name).exists():
            from .datasets import DATA_SETS, make_data_set

            print(f"Simulating the data set '{name}'", flush=True)
            make_data_set(DATA_SETS[name], size, root / "data" / name)


def _run(jobs: list[Job], root: Path, furax_python: Path | None) -> list[str]:
    """Run the jobs, and return the names of those that failed."""
    from .runner import run_job
    from .tables import summary

    failed = []
    for job in jobs:
        try:
            print(summary(run_job(job, root, furax_python)), flush=True)
        except RuntimeError as error:
            print(f"{job.name} failed: {error}", file=sys.stderr, flush=True)
            # An older result would pass for this run's.
            (root / "results" / f"{job.name}.json").unlink(missing_ok=True)
            failed.append(job.name)
    return failed


def _main(args: argparse.Namespace) -> None:
    root = args.out.absolute()
    if args.command == "tables":
        from .tables import all_tables

        print(all_tables(root / "results"))
        return
    names = args.parts or _PART_NAMES
    jobs = _jobs(names)
    if args.repeats is not None:
        if args.repeats < 1:
            raise ValueError(f"--repeats must be at least 1, not {args.repeats}")
        jobs = [replace(job, repeats=args.repeats) for job in jobs]
    running = args.command == "run"
    furax_python = _furax_python(args.furax_venv, jobs) if running else None
    if running and "day" in names and not args.schedule.is_file():
        raise ValueError(f"--schedule: there is no file {args.schedule}")
    size = folder_size(root, pairs=args.pairs, minutes=args.minutes, nside=args.nside)
    _prepare(jobs, size, root)
    if not running:
        return
    failed = _run(jobs, root, furax_python)
    if "day" in names:
        from .day import run_day

        print(run_day(args.schedule.absolute(), args.day_thin, size.nside, root), flush=True)
    if failed:
        raise RuntimeError(f"these jobs failed: {', '.join(failed)}")


def main() -> int:
    try:
        _main(_parser().parse_intermixed_args())
    except (ValueError, RuntimeError, OSError) as error:
        print(f"benchmark: {error}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main())
