#!/usr/bin/env python3
"""Reproduce the figures and the table of Biquard, Errard & Stompor, and this project's studies.

Each map is stored as it is made, so the same command resumes an interrupted run. It also runs
under mpiexec. The exit status is 1 on an error, and 3 if a map that was used is suspect.
"""

import argparse
import dataclasses
import os
import sys
import tempfile
from pathlib import Path

from reproduction.job import Job
from reproduction.results import Results
from reproduction.runner import cache_atmosphere, missing_tasks, run_tasks
from reproduction.scales import SCALES, Scale
from reproduction.store import Store
from reproduction.studies import STUDIES
from reproduction.study import Study, format_table, write_study

from toast_pairdiff import parallel


def parse_arguments(argv: list[str] | None) -> argparse.Namespace:
    listing = "\n".join(f"  {s.name:19}{s.title} ({s.origin})" for s in STUDIES.values())
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog=f"studies:\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("studies", nargs="*", metavar="STUDY", help="default: all")
    parser.add_argument("--scale", choices=SCALES, default="laptop", help="default: laptop")
    parser.add_argument("--out", type=Path, help="output folder; default: out/reproduce-SCALE")
    parser.add_argument(
        "--realizations", type=int, metavar="N", help="use N in place of the scale's own number"
    )
    parser.add_argument(
        "--atmosphere-cache", type=Path, metavar="DIR", help="default: OUT/atmosphere"
    )
    parser.add_argument(
        "--group-size",
        type=int,
        default=1,
        metavar="N",
        help="share a scan between N ranks or more",
    )
    stage = parser.add_mutually_exclusive_group()
    stage.add_argument("--atmosphere-only", action="store_true", help="only cache the atmosphere")
    stage.add_argument(
        "--only-realization", type=int, metavar="I", help="only make the maps of realization I"
    )
    stage.add_argument(
        "--figures-only", action="store_true", help="make no maps, and fail if any is missing"
    )
    args = parser.parse_args(argv)
    if unknown := [name for name in args.studies if name not in STUDIES]:
        parser.error(f"no study is called {unknown[0]!r}: choose from {', '.join(STUDIES)}")
    if args.realizations is not None and args.realizations < 1:
        parser.error("--realizations must be at least 1")
    if args.group_size < 1:
        parser.error("--group-size must be at least 1")
    scale = chosen_scale(args)
    count = max(scale.day.realizations, scale.season.realizations)
    if args.only_realization is not None and not 0 <= args.only_realization < count:
        parser.error(f"--only-realization must be from 0 to {count - 1}")
    return args


def chosen_scale(args: argparse.Namespace) -> Scale:
    scale = SCALES[args.scale]
    if args.realizations is None:
        return scale
    day, season = (
        dataclasses.replace(survey, realizations=args.realizations)
        for survey in (scale.day, scale.season)
    )
    return dataclasses.replace(scale, day=day, season=season)


def reproduce(args: argparse.Namespace, world: parallel.Comm) -> int:
    store = Store(args.out or Path("out", f"reproduce-{args.scale}"), chosen_scale(args))
    studies = [STUDIES[name] for name in dict.fromkeys(args.studies or STUDIES)]
    cases = {case for study in studies for case in study.needed_cases}
    first_rank = parallel.rank(world) == 0
    tasks = []
    with parallel.together(world):
        if first_rank:
            store.folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=store.folder).close()
            tasks = missing_tasks(store, cases, args.only_realization)
            if tasks and args.figures_only:
                path = store.path(tasks[0].case, tasks[0].realization)
                raise ValueError(f"{len(tasks)} maps are missing, among them {path}")
            print(f"{len(tasks)} maps to make in {store.folder}", flush=True)
    tasks = parallel.broadcast(world, tasks)
    job = Job(world, args.atmosphere_cache or store.folder / "atmosphere", args.group_size)
    if args.atmosphere_only:
        cache_atmosphere(store, tasks, job)
        return 0
    if tasks:
        run_tasks(store, tasks, job)
    return report(studies, store) if first_rank and args.only_realization is None else 0


def report(studies: list[Study], store: Store) -> int:
    results = Results(store)
    for study in studies:
        print(f"\n{study.name}: {study.title} ({study.origin})", flush=True)
        print(format_table(write_study(study, results, store.folder)))
    print(f"\nThe figures and numbers are in {store.folder}")
    for warning in sorted(results.warnings):
        print(f"WARNING: {warning}", file=sys.stderr)
    return 3 if results.warnings else 0


def main(argv: list[str] | None = None) -> int:
    args = parse_arguments(argv)
    os.environ.setdefault("TOAST_LOGLEVEL", "WARNING")
    # Imported here, so that --help and a usage error do not wait for TOAST.
    from toast_pairdiff.workflow import run_main

    statuses: list[int] = []
    return run_main(lambda world: statuses.append(reproduce(args, world))) or statuses[0]


if __name__ == "__main__":
    sys.exit(main())
