"""What is measured: the jobs, and the parts of the benchmark that they make up."""

from dataclasses import dataclass, field, replace
from typing import Any

# Where the estimators are compared.
ELL_BANDS = ((30, 100), (100, 300))


@dataclass(frozen=True)
class Job:
    """One mapmaker on one data set.

    Attributes:
        name: Names the result file and the folder of maps.
        data: A key of `datasets.DATA_SETS`.
        package: A module in `mapmakers`; `method` and `options` are for that module.
        repeats: Number of fresh processes. The one with the median time is kept.
        calls: Number of times that each process makes the map. The first is the job's time.
        cold: Start with no compiled kernels on disk.
        filters: The method removes sky, so its noise is measured against its map of the sky alone.
    """

    name: str
    data: str
    package: str = "pairdiff"
    method: str = "PDMapMaker"
    options: dict[str, Any] = field(default_factory=dict)
    det_data: str = "signal"
    ranks: int = 1
    threads: int = 1
    repeats: int = 1
    calls: int = 1
    cold: bool = False
    filters: bool = False


def _on_two_cores(job: Job) -> Job:
    # TOAST's mapmaker is written for MPI; the others use threads within one observation.
    cores = {"ranks": 2} if job.package == "toast_stock" else {"threads": 2}
    return replace(job, name=f"{job.name}-2cores", calls=1, **cores)  # type: ignore[arg-type]


def _peers(suffix: str) -> list[Job]:
    return [
        Job(f"furax{suffix}", f"hwp{suffix}", "furax_ml", "ML", calls=2 if suffix else 1),
        Job(f"toast{suffix}", f"hwp{suffix}", "toast_stock", "destripe"),
        Job(f"sotodlib{suffix}", f"nohwp{suffix}", "sotodlib_ml", "ML"),
    ]


def _estimators(hwp: str) -> list[Job]:
    data = f"atmosphere-{hwp}"
    true_weights = {"noise_model": "true_noise_model"}
    jobs = [
        Job("ideal", data, method="DWMapMaker", options=true_weights, det_data="no_atmosphere"),
        Job("pd", data),
        Job("joint", data, method="JointMapMaker"),
        Job("dw", data, method="DWMapMaker"),
        Job("destripe", data, "toast_stock", "destripe"),
        Job("filter", data, "toast_stock", "filter_bin", {"poly_filter_order": 3}, filters=True),
    ]
    if hwp == "hwp":
        options = {"poly_filter_order": 1}
        jobs.append(Job("demodulate", data, "toast_stock", "demodulate", options, filters=True))
    return [replace(job, name=f"{data}-{job.name}") for job in jobs]


_PEERS = _peers("-differenced") + _peers("")

# In order of importance. The part "day" is not made of jobs: see day.py.
PARTS: dict[str, list[Job]] = {
    "ours": [Job("pd", "hwp", repeats=3, calls=2)],
    "peers": _PEERS,
    "cores": [
        Job("pd-2threads", "hwp", threads=2, repeats=3, calls=2),
        Job("pd-2ranks", "hwp", ranks=2, repeats=3, calls=2),
    ],
    "preconditioner": [
        Job("pd-nohwp", "nohwp"),
        Job("pd-nohwp-jacobi", "nohwp", options={"preconditioner": "jacobi"}),
    ],
    "size": [
        Job("pd-large", "large"),
        Job("pd-large-2threads", "large", threads=2),
        Job("pd-large-2ranks", "large", ranks=2),
    ],
    "estimators": _estimators("hwp") + _estimators("nohwp"),
    "peers-2cores": [_on_two_cores(job) for job in _PEERS],
    "keys": [Job("pd-2keys", "hwp", det_data="signal;second", repeats=3)],
    "cold": [Job("pd-cold", "hwp", cold=True)],
    "communication": [Job(f"pd-ranks{ranks}", "hwp", ranks=ranks) for ranks in (2, 3, 4, 6, 8)],
}

JOBS = {job.name: job for jobs in PARTS.values() for job in jobs}
