"""Building blocks for simulated ground observations, shared by the demo and the workflows."""

from .atmosphere import CoarseAtmosphere
from .instrument import so_telescope
from .observe import ObserveSchedule
from .pointing import sky_pointing
from .schedule import read_schedule, select_scans
from .sky import ScanCMB, cmb_map
from .streaming import SimulationLoader, StreamObservations

__all__ = [
    "CoarseAtmosphere",
    "ObserveSchedule",
    "ScanCMB",
    "SimulationLoader",
    "StreamObservations",
    "cmb_map",
    "read_schedule",
    "select_scans",
    "sky_pointing",
    "so_telescope",
]
