"""The scanning of a telescope on a schedule."""

from pathlib import Path
from typing import Any

import toast
import toast.io
import toast.ops
import traitlets
from astropy import units as u
from toast.instrument import Telescope
from toast.observation import default_values as defaults
from toast.schedule import GroundSchedule
from toast.traits import Bool, Float, Int, List, Quantity, Unicode, trait_docs

from .base import StrictTraits, positive_quantity
from .instrument import so_telescope
from .schedule import read_schedule, select_scans


@trait_docs
class ObserveSchedule(StrictTraits, toast.ops.SimGround):
    """TOAST's `SimGround`, with an SO telescope unless another is given, and a choice of scans.

    The defaults are the paper's: SAT1 at 90 GHz and 37 Hz, a half-wave plate at 120 rpm, and
    median Atacama weather. For no half-wave plate, set `hwp_angle` and `hwp_rpm` to None.
    To stream the detector data, set `det_data` and `det_flags` to None.
    """

    schedule: GroundSchedule | None
    telescope: Telescope | None

    so_name = Unicode("SAT1", help="SO telescope, used without a telescope or telescope_file")
    so_bands = Unicode("SAT_f090", help="Comma-separated bands of the SO telescope")
    so_wafers = Unicode(
        None, allow_none=True, help="Comma-separated wafers of the SO telescope (None: all)"
    )
    so_thin = Int(4, min=1, help="Keep one in this many pixels of the SO focal plane")
    so_sample_rate = Quantity(37.0 * u.Hz, help="Sample rate of the SO telescope")
    scans = List(Int(), [], help="Indices in the schedule of the scans to observe (empty: all)")
    max_scan_length = Quantity(None, allow_none=True, help="Cut each scan to this duration")

    weather = Unicode("atacama", allow_none=True, help="Built-in weather site, or an HDF5 file")
    median_weather = Bool(True, help="Use the median weather instead of drawing it")
    detset_key = Unicode(
        "pixel", allow_none=True, help="Focal plane column whose groups stay on one rank"
    )
    hwp_angle = Unicode(
        defaults.hwp_angle, allow_none=True, help="Observation shared key for the HWP angle"
    )
    hwp_rpm = Float(120.0, allow_none=True, help="Rotation rate of the HWP, in turns per minute")

    @traitlets.validate("so_sample_rate")
    def _check_rate(self, proposal: dict[str, Any]) -> u.Quantity:
        return positive_quantity(proposal, u.Hz)

    @traitlets.validate("max_scan_length")
    def _check_length(self, proposal: dict[str, Any]) -> u.Quantity | None:
        return positive_quantity(proposal, u.s)

    def _exec(self, data: toast.Data, detectors: list[str] | None = None, **kwargs: Any) -> None:
        given = self.schedule, self.telescope
        # Every rank reads for itself, so that a bad file is the same error on all of them.
        self.schedule, self.telescope = self.selected_schedule(), self._shared_telescope(data)
        try:
            super()._exec(data, detectors=detectors, **kwargs)
        finally:
            self.schedule, self.telescope = given

    def selected_schedule(self) -> GroundSchedule:
        """The scans that will be observed."""
        if self.schedule is None and self.schedule_file is None:
            raise ValueError(f"{self.name}: set the trait 'schedule_file'")
        schedule = self.schedule or read_schedule(self.schedule_file)
        length = self.max_scan_length
        schedule = select_scans(
            schedule, self.scans, None if length is None else length.to_value(u.s)
        )
        if self.sort_schedule_file:
            schedule.sort_by_RA()
        return schedule

    def _shared_telescope(self, data: toast.Data) -> Telescope:
        """The telescope as the first rank builds it; its error is raised on every rank."""
        world = data.comm.comm_world
        result: Any = self.telescope
        if result is None:
            if data.comm.world_rank == 0:
                try:
                    result = self._build_telescope()
                except Exception as error:
                    result = ValueError(f"{self.name}: cannot set up the telescope: {error}")
            result = result if world is None else world.bcast(result)
        if isinstance(result, Exception):
            raise result
        columns = result.focalplane.detector_data.colnames
        if self.detset_key is not None and self.detset_key not in columns:
            raise ValueError(
                f"{self.name}: detset_key '{self.detset_key}' is not a focal plane column: "
                f"set it to None or to one of {', '.join(columns)}"
            )
        return result

    def _build_telescope(self) -> Telescope:
        if self.telescope_file is None:
            rate_hz = self.so_sample_rate.to_value(u.Hz)
            return so_telescope(self.so_name, self.so_bands, self.so_wafers, self.so_thin, rate_hz)
        # TOAST takes what follows a colon as a path inside the file.
        if not Path(self.telescope_file.split(":")[0]).is_file():
            raise ValueError(f"telescope_file {self.telescope_file} does not exist")
        return toast.io.load_instrument_file(self.telescope_file)[0]
