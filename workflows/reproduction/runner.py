"""Make the maps that the store lacks, in an order that simulates everything once."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass

from tqdm import tqdm

from toast_pairdiff import parallel

from .cases import Case
from .job import Job
from .store import NoiseMap, Store


@dataclass(frozen=True, order=True)
class Task:
    """One map. Tasks sort by what is dearest to simulate again."""

    survey: str
    hwp: bool
    realization: int
    case: Case


def missing_tasks(
    store: Store, cases: Iterable[Case], realization: int | None = None
) -> list[Task]:
    """The maps still to make, of all realizations or of one."""
    return sorted(
        Task(case.survey, case.hwp, index, case)
        for case in set(cases)
        for index in range(store.scale.survey(case.survey).realizations)
        if realization in (None, index) and not store.has(case, index)
    )


def run_tasks(store: Store, tasks: list[Task], job: Job) -> None:
    # Imported here, so that --help does not wait for TOAST.
    from .mapping import make_map
    from .simulation import Simulation

    speaks = parallel.rank(job.world) == 0
    numbered = enumerate(tasks, start=1)
    with tqdm(total=len(tasks), unit="map", disable=None if speaks else True) as bar:
        for (name, hwp), batch in itertools.groupby(numbered, lambda n: (n[1].survey, n[1].hwp)):
            survey = store.scale.survey(name)
            simulation = Simulation(survey, hwp, job)
            for number, task in batch:
                simulation.fill(task.case, task.realization)
                result = make_map(simulation, task.case, survey)
                with parallel.together(job.world):
                    if result is not None:
                        store.save(task.case, task.realization, result)
                        with tqdm.external_write_mode():
                            print(f"[{number}/{len(tasks)}] {_summary(task, result)}", flush=True)
                bar.update()
            simulation.data.clear()


def cache_atmosphere(store: Store, tasks: list[Task], job: Job) -> None:
    """Fill the cache beforehand, so that jobs that run side by side only read it."""
    from .simulation import Simulation

    for name, hwp in sorted({(t.survey, t.hwp) for t in tasks if t.case.has_atmosphere}):
        survey = store.scale.survey(name)
        Simulation(survey, hwp, job).cache_atmosphere()


def _summary(task: Task, result: NoiseMap) -> str:
    run = result.run
    return (
        f"{task.case.name}, realization {task.realization}: {run['iterations']} iterations, "
        f"{run['cpu_seconds']:.1f} CPU s{'' if run['converged'] else ', NOT CONVERGED'}"
    )
