"""TOAST's atmosphere at a resolution that a laptop affords, with a cache that cannot go stale."""

import contextlib
import hashlib
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import toast
import toast.ops
from astropy import units as u
from toast.observation import default_values as defaults
from toast.traits import Float, Int, Quantity, Unicode, trait_docs

from ..parallel import broadcast, together
from .base import StrictTraits
from .groups import GroupView

_CACHE_VERSION = 1
# The traits that shape the simulated volume.
_VOLUME_TRAITS = (
    *("lmin_center", "lmin_sigma", "lmax_center", "lmax_sigma", "z0_center", "z0_sigma"),
    *("zatm", "zmax", "xstep", "ystep", "zstep", "wind_dist", "nelem_sim_max", "corr_lim"),
    *("field_of_view", "turnaround_interval", "shared_flags", "shared_flag_mask"),
    *("realization", "component"),
)


@trait_docs
class CoarseAtmosphere(StrictTraits, toast.ops.SimAtmosphere):
    """TOAST's `SimAtmosphere`, with defaults for the large turbulent scales in 200 m cells.

    At 90 GHz that gives about 20 K of loading and 1 K rms, the same for both detectors of a pair.
    Without a `detector_pointing` it makes its own. Each observation is simulated on its own, in
    its group. TOAST names cache files by session and realization only, so here each combination of
    settings, scan and weather has its own folder under `cache_dir`.
    """

    lmin_center = Quantity(300.0 * u.m, help="Mean dissipation scale of the turbulence")
    lmin_sigma = Quantity(30.0 * u.m, help="Scatter of the dissipation scale")
    lmax_center = Quantity(10000.0 * u.m, help="Mean injection scale of the turbulence")
    lmax_sigma = Quantity(1000.0 * u.m, help="Scatter of the injection scale")
    xstep = Quantity(200.0 * u.m, help="Size of the cells along the line of sight")
    ystep = Quantity(200.0 * u.m, help="Horizontal size of the cells")
    zstep = Quantity(200.0 * u.m, help="Vertical size of the cells")
    nelem_sim_max = Int(1000, min=1, help="Number of cells that are simulated together")
    gain = Float(6e-4, help="Scale of the fluctuations")
    wind_dist = Quantity(10000.0 * u.m, help="Wind drift after which a new volume is drawn")
    sample_rate = Quantity(
        10.0 * u.Hz, allow_none=True, help="Observe at this rate and interpolate (None: do not)"
    )
    shared_flags = Unicode(None, allow_none=True, help="Observation shared key for flags")

    cache_dir: str | None
    detector_pointing: toast.ops.Operator | None

    def __init__(self, **traits: Any) -> None:
        super().__init__(**traits)
        self._group_view = GroupView()

    def _exec(self, data: toast.Data, detectors: list[str] | None = None, **kwargs: Any) -> None:
        cache_root, pointing = self.cache_dir, self.detector_pointing
        if self.cache_only and cache_root is None:
            raise ValueError(f"{self.name}: cache_only needs a cache_dir")
        if pointing is None:
            self.detector_pointing = toast.ops.PointingDetectorSimple(
                boresight=defaults.boresight_azel, quats=defaults.quats_azel
            )
        try:
            for obs in data.obs:
                with self._cache(cache_root, obs) as self.cache_dir:
                    super()._exec(self._group_view(obs), detectors=detectors, **kwargs)
                if pointing is None and defaults.quats_azel in obs.detdata:
                    del obs.detdata[defaults.quats_azel]
        finally:
            self.cache_dir, self.detector_pointing = cache_root, pointing

    @contextlib.contextmanager
    def _cache(self, root: str | None, obs: toast.Observation) -> Iterator[str | None]:
        """The folder for TOAST to use. A new one is private until complete, for jobs that race."""
        if root is None:
            yield None
            return
        comm = obs.comm.comm_group
        final = working = self._cache_folder(Path(root), obs)
        with together(comm):
            if obs.comm.group_rank == 0 and not final.is_dir():
                working = final.with_name(f".{final.name}-{uuid.uuid4().hex}")
                # TOAST retries for ever if it cannot make the folder.
                working.mkdir(parents=True)
        working = broadcast(comm, working)
        is_draft = working != final and obs.comm.group_rank == 0
        try:
            yield str(working)
            if is_draft:
                _publish(working, final)
        finally:
            if is_draft:
                shutil.rmtree(working, ignore_errors=True)

    def _cache_folder(self, root: Path, obs: toast.Observation) -> Path:
        weather = obs.telescope.site.weather
        if weather is None:
            raise ValueError(f"{self.name}: observation {obs.name} has no weather")
        facts = [getattr(self, name) for name in _VOLUME_TRAITS]
        facts += [weather.air_temperature, weather.west_wind, weather.south_wind]
        facts += [obs.telescope.focalplane.field_of_view, obs.telescope.focalplane.sample_rate]
        facts += [obs.telescope.site.uid, obs.telescope.uid, obs.session.uid]
        facts += [obs.session.start, obs.session.end]
        facts += [obs.get(f"scan_{end}_{axis}") for axis in ("az", "el") for end in ("min", "max")]
        facts.append(self._first_turnaround(obs))
        # Rounded, since a value that went through a config file has lost its last digit.
        words = [f"{fact.si:.10g}" if isinstance(fact, u.Quantity) else str(fact) for fact in facts]
        digest = hashlib.sha256(" ".join(words).encode()).hexdigest()[:16]
        return root / f"v{_CACHE_VERSION}-{digest}"

    def _first_turnaround(self, obs: toast.Observation) -> str:
        """Stands for the scan speed, which matters because volumes end at turnarounds."""
        name, comm = self.turnaround_interval, obs.comm.comm_group
        starts = [turn.start for turn in obs.intervals[name]][:1] if name is not None else []
        starts = starts if comm is None else comm.allreduce(starts)
        return f"{min(starts, default=0.0):.3f}"

    def _requires(self) -> dict[str, list[str]]:
        return {"shared": [self.times, defaults.boresight_azel]}


def _publish(draft: Path, final: Path) -> None:
    try:
        draft.rename(final)
    except OSError:
        if not final.is_dir():  # Otherwise another job was first, with the same volumes.
            raise
