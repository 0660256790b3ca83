"""The first half of a mapmaker: `exec` packs observations into the solver's compact form."""

import time
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import toast
from astropy import units as u
from toast.observation import default_values as defaults
from toast.traits import trait_docs
from toast.utils import Logger

from ... import parallel
from ...noise.filters import WeightFilter
from ...noise.models import UnusableStream
from ...pairs.columns import detector_names, text
from ...solver.templates import Templates
from ...timeline import GoodRuns
from ..metadata import split_keys
from ..streams.models import components, is_fitted, noise_model
from ..streams.scan import Scan, read_scan, require
from ..streams.series import LineRemover, good_runs, read_series
from ..streams.transport import Detector
from ..streams.units import (
    Cut,
    Screening,
    Unit,
    difference_units,
    is_differenced,
    lone_units,
    pair_units,
)
from . import files, memory
from .grid import Grid, healpix_grid, wcs_grid
from .packing import ALONE, HALF_DIFFERENCE, HALF_SUM, UnitStreams
from .pointing import FusedPointing, GeneralPointing, Pointing
from .selection import OBSERVATION, SCAN_DIRECTION, TIME, Packed, Timing
from .traits import MapMakerTraits

_UNITS_WITH_SPECTRA = 4  # per observation


@dataclass
class Gathered:
    """What `exec` has gathered on this rank. Cuts and units are by data key."""

    packed: list[Packed] = field(default_factory=list)
    cuts: dict[str, list[Cut]] = field(default_factory=dict)
    units: dict[str, set[u.UnitBase]] = field(default_factory=dict)
    warnings: set[str] = field(default_factory=set)
    pointing_paths: set[str] = field(default_factory=set)
    seen: set[tuple[str, int, str]] = field(default_factory=set)
    grid: Grid | None = None
    samples: float = 0.0
    seconds: float = 0.0


@trait_docs
class Packer(MapMakerTraits):
    """Base class that packs observations. Subclasses give `_stokes` and `_weights`."""

    _stokes = "QU"

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._streamed: list[toast.Observation] = []
        self._discard()

    def _weights(self, streams: UnitStreams) -> WeightFilter:
        raise NotImplementedError

    def _maps_lone_detectors(self) -> bool:
        return False

    def _discard(self) -> None:
        self._gathered = Gathered()

    def load_exec(
        self, data: toast.Data, detectors: list[str] | None = None, **kwargs: Any
    ) -> None:
        """As TOAST's, but the memory for all observations is checked before the first."""
        self._streamed = list(data.obs)
        try:
            super().load_exec(data, detectors=detectors, **kwargs)
        finally:
            self._streamed = []

    def _start(self, data: toast.Data, detectors: set[str] | None) -> None:
        gathered = self._gathered
        with parallel.together(data.comm.comm_group):
            self._check_operators()
            if gathered.grid is None and self.output_dir is not None and data.comm.group_rank == 0:
                files.check_folder(Path(self.output_dir))
                files.check_name(Path(self.output_dir), self.name)
            self._check_memory(data, detectors)
            if hasattr(self.pixel_pointing, "nside"):
                gathered.grid = healpix_grid(self.pixel_pointing)
        if gathered.grid is None and data.obs:
            with parallel.together(data.comm.comm_group):
                gathered.grid = wcs_grid(self.pixel_pointing, data)

    def _check_operators(self) -> None:
        for trait in ("pixel_pointing", "stokes_weights"):
            op = getattr(self, trait)
            if op is None or getattr(op, "detector_pointing", True) is None:
                missing = trait if op is None else f"{trait}.detector_pointing"
                raise ValueError(f"{self.name}: the trait {missing} must be set")
        if not any(hasattr(self.pixel_pointing, name) for name in ("nside", "set_wcs")):
            raise ValueError(f"{self.name}: pixel_pointing must give HEALPix or WCS pixels")
        mode, modes = getattr(self.stokes_weights, "mode", None), sorted({"IQU", self._stokes})
        if mode not in modes:
            raise ValueError(
                f"{self.name} needs stokes_weights in mode {' or '.join(modes)}, not {mode!r}"
            )

    def _check_memory(self, data: toast.Data, detectors: set[str] | None) -> None:
        def samples(observations: list[toast.Observation]) -> float:
            return sum(
                len(obs.select_local_detectors(detectors, self.pair_mask))
                * obs.n_local_samples
                / (1 if is_differenced(obs) else 2)
                for obs in observations
            )

        coming, self._streamed = samples(self._streamed or data.obs), []
        kept, solving = memory.bytes_per_sample(len(self._stokes) - 1, len(self._keys()))
        before = self._gathered.samples
        self._gathered.samples += samples(data.obs)
        if self.memory_limit is None:
            room = memory.available_bytes(parallel.size(data.comm.comm_world_node))
            needed = coming * kept + (before + coming) * solving
            memory.check_fits(self.name, needed, room, "it can have only")
        else:
            needed, limit = (before + coming) * (kept + solving), self.memory_limit.to_value(u.byte)
            memory.check_fits(self.name, needed, limit, "memory_limit is")

    def _keys(self) -> list[str]:
        return split_keys(self.det_data)

    def _exec_observation(
        self, data: toast.Data, obs: toast.Observation, detectors: set[str] | None
    ) -> None:
        started, gathered, group = time.perf_counter(), self._gathered, obs.comm.comm_group
        with parallel.together(group):
            self._check_data(obs, self._keys())
            model = None if self.noise_model is None else noise_model(obs, self.noise_model)
            source = Pointing(self.pixel_pointing, self.stokes_weights, obs)
            obstacle = source.why_not_fused()
        obstacle = next(filter(None, parallel.allgather(group, obstacle)), None)
        scan = self._read_scan(obs, source, fused=obstacle is None)
        mask = self.pair_mask | source.det_mask
        screening = Screening(obs, self._keys_per_detector(), mask, detectors)
        with parallel.together(group):
            units, cuts = self._choose_units(obs, screening)
            assert gathered.grid is not None
            pointing: FusedPointing | GeneralPointing = (
                GeneralPointing(source, data, obs, gathered.grid)
                if obstacle
                else FusedPointing(source, obs, scan, units)
            )
            pack = _ScanPacker(self, obs, scan, pointing, units)
            self._note(obs, scan, units, obstacle)

        def read(names: list[str]) -> list[Detector]:
            found = pointing.read(self._read(obs, self._keys(), names))
            return [
                d if model is None else replace(d, noise=components(model, d.name)) for d in found
            ]

        results, failed = self._for_each_unit(obs, units, pack, read, costly_read=bool(obstacle))
        for key in self._keys():
            outcomes = [by_key[key] for by_key in results.values()]
            gathered.packed += [item for item in outcomes if isinstance(item, Packed)]
            own = failed + [item for item in outcomes if isinstance(item, Cut)]
            gathered.cuts.setdefault(key, []).extend(
                own + (cuts if obs.comm.group_rank == 0 else [])
            )
        gathered.seconds += time.perf_counter() - started

    def _enabled_templates(self) -> list[Any]:
        return [template for template in self.templates if template.enabled]

    def _read_scan(self, obs: toast.Observation, source: Pointing, fused: bool) -> Scan:
        shared = [key for template in self._enabled_templates() for key in template.shared_keys()]
        shared += [("boresight", source.expanders[0].boresight)] if fused else []
        shared += [("azimuth", defaults.azimuth)] if SCAN_DIRECTION in self.split_by else []
        shared += [("times", defaults.times)] if TIME in self.split_by else []
        flags = [(self.shared_flags, self.shared_flag_mask), *source.flags]
        return read_scan(obs, flags, [self.view, *source.views], shared, source.hwp_key)

    def _choose_units(
        self, obs: toast.Observation, screening: Screening
    ) -> tuple[list[Unit], list[Cut]]:
        left_out = {
            n: why for n, why in screening.earlier.items() if n not in obs.telescope.focalplane
        }
        if is_differenced(obs):
            if self._stokes != "QU":
                raise ValueError(f"{self.name} needs pairs, but {obs.name} is already differenced")
            units, cuts = screening.split(difference_units(obs))
        else:
            pairing = self._pairing(obs)
            units, cuts = screening.split(pair_units(pairing))
            left_out |= {n: why for n, why in pairing.unpaired.items() if screening.is_selected(n)}
            if self._maps_lone_detectors():
                widowed = [name for cut in cuts for name in cut.detectors]
                lone = screening.split(lone_units(obs, widowed + pairing.usable_singles))[0]
                units, used = units + lone, {unit.name for unit in lone}
                left_out = {name: why for name, why in left_out.items() if name not in used}
                cuts = [
                    replace(cut, detectors=tuple(n for n in cut.detectors if n not in used))
                    for cut in cuts
                ]
        return units, cuts + [Cut(obs.name, (name,), why) for name, why in left_out.items()]

    def _note(
        self, obs: toast.Observation, scan: Scan, units: list[Unit], obstacle: str | None
    ) -> None:
        gathered = self._gathered
        identities = {(obs.name, int(obs.uid), unit.name) for unit in units}
        if identities & gathered.seen:
            raise ValueError(f"{self.name} was given the observation {obs.name} twice")
        gathered.seen |= identities
        path = "general" if obstacle else "fused"
        if path not in gathered.pointing_paths and obs.comm.world_rank == 0:
            why = f", because {obstacle}" if obstacle else ""
            Logger.get().info(f"{self.name}: pointing takes the {path} path{why}")
        gathered.pointing_paths.add(path)
        for key in self._keys():
            if obs.local_detectors:
                gathered.units.setdefault(key, set()).add(u.Unit(obs.detdata[key].units))
        if scan.hwp_key is None and defaults.hwp_angle in obs.shared:
            gathered.warnings.add(
                f"The data have a HWP angle '{defaults.hwp_angle}', but stokes_weights does not "
                "use it. If the HWP was in the beam, the map is wrong: set its hwp_angle."
            )

    def _requires(self) -> dict[str, list[str]]:
        required = super()._requires()
        required["meta"] += filter(None, [self.noise_model])
        for op in (self.pixel_pointing, self.stokes_weights):
            needs = {} if op is None else op.requires()
            for kind in ("meta", "shared", "intervals"):
                required[kind] += needs.get(kind, [])
        return required


class _ScanPacker:
    """Packs the units of one observation, for each data key. Threads may call it at once."""

    def __init__(
        self,
        op: Packer,
        obs: toast.Observation,
        scan: Scan,
        pointing: FusedPointing | GeneralPointing,
        units: list[Unit],
    ) -> None:
        self._op, self._scan, self._pointing = op, scan, pointing
        self._lines, self._plotted = LineRemover(scan), set(units[:_UNITS_WITH_SPECTRA])
        fitted = op.noise_model is None or is_fitted(obs, op.noise_model)
        self._free_offset = fitted if op.marginalize_offset is None else op.marginalize_offset
        self._templates = None
        if op._enabled_templates() and scan.good.any():
            families = [template.family(scan) for template in op._enabled_templates()]
            self._templates = Templates(families, GoodRuns.from_mask(scan.good))
        times = scan.shared[defaults.times] if TIME in op.split_by else np.zeros(1)
        right = scan.moving_right(defaults.azimuth) if SCAN_DIRECTION in op.split_by else None
        self._timing = Timing(float(times[0]), float(times[-1]), right)
        table = obs.telescope.focalplane.detector_data
        self._columns = {}
        for column in set(op.split_by) - {OBSERVATION, SCAN_DIRECTION, TIME}:
            require(obs, [*table.colnames, OBSERVATION, SCAN_DIRECTION, TIME], "split_by", column)
            names, values = detector_names(table).tolist(), text(table, column).tolist()
            self._columns[column] = dict(zip(names, values, strict=True))

    def __call__(self, unit: Unit, detectors: list[Detector]) -> dict[str, Packed | Cut]:
        op, scan = self._op, self._scan
        runs = good_runs(scan, detectors, op.det_flag_mask)
        detectors = self._pointing.calibrated(detectors, runs)
        with_sum = op._stokes == "IQU"
        mixes: list[tuple[float, ...]] = (
            [HALF_SUM, HALF_DIFFERENCE] if with_sum else [HALF_DIFFERENCE]
        )
        pixel, responses = self._pointing.expand(
            unit, detectors, runs, mixes if len(detectors) == 2 else [ALONE]
        )
        if not with_sum:  # Stock weights give even a pseudo-detector a response to I.
            responses = [replace(responses[0], intensity=0.0)]
        columns = self._column_values(unit)
        outcomes: dict[str, Packed | Cut] = {}
        for key in op._keys():
            try:
                series, constant = read_series(detectors, key, runs, (1, -1) if with_sum else (-1,))
                if constant and op.noise_model is None:
                    raise UnusableStream(f"{unit.name} is dead: its samples are constant")
                streams = UnitStreams(
                    unit, detectors, scan, runs, series, self._lines, self._templates,
                    keep_spectra=unit in self._plotted,
                )  # fmt: skip
                weights = op._weights(streams)
                outcomes[key] = Packed(
                    streams.block(pixel, responses, weights, self._free_offset),
                    key, unit.band, scan.name, unit.detectors, columns, self._timing,
                    streams.fits, streams.warnings, constant,
                )  # fmt: skip
            except UnusableStream as reason:
                outcomes[key] = Cut(scan.name, unit.detectors, str(reason))
        return outcomes

    def _column_values(self, unit: Unit) -> dict[str, str]:
        values = {}
        for column, by_detector in self._columns.items():
            values[column] = by_detector[unit.detectors[0]]
            if by_detector[unit.detectors[-1]] != values[column]:
                raise ValueError(
                    f"Cannot split by '{column}': the partners {unit.name} differ in it"
                )
        return values
