"""The Simons Observatory's simulated telescopes."""

from astropy import units as u
from threadpoolctl import threadpool_limits
from toast.instrument import Telescope


def so_telescope(
    name: str = "SAT1",
    bands: str = "SAT_f090",
    wafers: str | None = None,
    thin: int = 4,
    sample_rate_hz: float = 37.0,
) -> Telescope:
    """sotodlib's nominal telescope; the defaults are the paper's, with 749 pairs.

    Args:
        name: "SAT1" to "SAT4", or "LAT".
        bands: Comma-separated band names.
        wafers: Comma-separated wafer slots, such as "w25" at the centre of SAT1. None means all.
        thin: Keep one focal plane pixel in this many. A SAT wafer has 428 pixels.
        sample_rate_hz: The detectors' sample rate.
    """
    # Imported here, since importing sotodlib changes TOAST's default key names.
    from sotodlib.sim_hardware import sim_nominal
    from sotodlib.toast.instrument import simulated_telescope

    hardware = sim_nominal().data
    _check_known("telescope", name, list(hardware["telescopes"]))
    tubes = hardware["telescopes"][name]["tube_slots"]
    slots = [slot for tube in tubes for slot in hardware["tube_slots"][tube]["wafer_slots"]]
    chosen = slots if wafers is None else _split(wafers)
    for slot in chosen:
        _check_known(f"wafer of {name}", slot, slots)
    available = sorted({band for slot in chosen for band in hardware["wafer_slots"][slot]["bands"]})
    for band in _split(bands):
        _check_known(f"band of {name}", band, available)
    # It rotates one quaternion at a time, and waking threads for each is slow on a busy machine.
    with threadpool_limits(1):
        return simulated_telescope(
            telescope_name=name,
            bands=",".join(_split(bands)),
            wafer_slots=",".join(chosen),
            thinfp=thin,
            sample_rate=sample_rate_hz * u.Hz,
        )


def _split(names: str) -> list[str]:
    return [name.strip() for name in names.split(",")]


def _check_known(kind: str, name: str, known: list[str]) -> None:
    # sotodlib passes over a misspelt name if another one in the list matches.
    if name not in known:
        raise ValueError(f"'{name}' is not a {kind}: choose from {', '.join(known)}")
