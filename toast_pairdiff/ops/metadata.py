"""Observation metadata that the pair operators read and write."""

import toast

from ..parallel import allgather

FORMAT_KEY = "pairdiff_format_version"
FORMAT_VERSION = 1


def store_record(obs: toast.Observation, key: str, record: dict) -> None:
    """Keep a record in the observation, with the version of our layout for saved files."""
    obs[key] = record
    obs[FORMAT_KEY] = FORMAT_VERSION


def check_format(obs: toast.Observation) -> None:
    """Refuse an observation that a later release of this package wrote."""
    version = obs.get(FORMAT_KEY, FORMAT_VERSION)
    if version != FORMAT_VERSION:
        raise ValueError(
            f"Observation {obs.name} holds toast_pairdiff metadata in format {version}, but this "
            f"release reads format {FORMAT_VERSION}. Upgrade toast_pairdiff."
        )


def detector_flags(obs: toast.Observation) -> dict[str, int]:
    """Every detector's flag, merged over the group. Collective."""
    flags: dict[str, int] = {}
    for part in allgather(obs.comm.comm_group, obs.local_detector_flags):
        for name, flag in part.items():
            flags[name] = flags.get(name, 0) | int(flag)
    return flags


def split_keys(keys: str) -> list[str]:
    """The distinct keys in a ";"-separated trait."""
    return list(dict.fromkeys(key.strip() for key in keys.split(";")))
