"""Pixels and weights for the solver: fused for TOAST's stock operators, general for the rest."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import toast
from astropy import units as u
from toast import qarray
from toast.intervals import IntervalList
from toast.ops import PixelsHealpix, PointingDetectorSimple, StokesWeights
from toast.pointing_utils import center_offset_lonlat

from ...noise.models import UnusableStream
from ...pairs import columns, pair_frame
from ...solver.pointing import MAX_NSIDE, Boresight
from ...solver.response import Response
from ...timeline import GoodRuns
from ..streams.scan import Scan, require
from ..streams.transport import Detector
from ..streams.units import Unit
from .grid import Grid

Mixes = list[tuple[float, ...]]

_SAME_FRAME_TRAITS = ("boresight", "coord_in", "coord_out")


class Pointing:
    """What the two pointing operators need from an observation."""

    def __init__(self, pixels: Any, weights: Any, obs: toast.Observation) -> None:
        self.pixels, self.weights, self._obs = pixels, weights, obs
        expanders = [getattr(op, "detector_pointing", None) for op in (pixels, weights)]
        self.expanders = [op for op in expanders if op is not None]
        self.hwp_key: str | None = getattr(weights, "hwp_angle", None)
        self.flags = [(op.shared_flags, op.shared_flag_mask) for op in self.expanders]
        self.views = [getattr(op, "view", None) for op in (pixels, weights, *self.expanders)]
        self.det_mask = int(np.bitwise_or.reduce([0, *(op.det_mask for op in self.expanders)]))

    def why_not_fused(self) -> str | None:
        stock = [(self.pixels, PixelsHealpix), (self.weights, StokesWeights)]
        for op, kind in stock + [(op, PointingDetectorSimple) for op in self.expanders]:
            if type(op) is not kind or not op.enabled:
                return f"{op.name} is not a stock, enabled {kind.__name__}"
        first, second = self.expanders
        if any(getattr(first, name) != getattr(second, name) for name in _SAME_FRAME_TRAITS):
            return "pixels and weights use different detector pointing"
        for op in self.expanders:
            if op.hwp_deflection_radius is not None and op.hwp_deflection_radius.value != 0:
                return "the HWP deflects the pointing"
        if self.pixels.nside > MAX_NSIDE:
            return f"nside is above {MAX_NSIDE}"
        cached = [getattr(op, trait) for op, trait in self._outputs() if self._is_cached(op, trait)]
        return f"the observation holds cached pointing '{cached[0]}'" if cached else None

    def with_calibration(self, detectors: list[Detector]) -> list[Detector]:
        key = getattr(self.weights, "cal", None)
        if key is None or not detectors:
            return detectors
        require(self._obs, self._obs.keys(), "cal", key)
        return [replace(d, cal=float(self._obs[key].get(d.name, np.nan))) for d in detectors]

    def _outputs(self) -> list[tuple[Any, str]]:
        outputs = [(self.pixels, "pixels"), (self.weights, "weights")]
        unique = {id(op): op for op in self.expanders}
        return outputs + [(op, "quats") for op in unique.values()]

    def _is_cached(self, op: Any, trait: str) -> bool:
        """Left-overs for a few detectors, as from a Pipeline over single ones, do not count."""
        key, obs = getattr(op, trait), self._obs
        wanted = obs.select_local_detectors(flagmask=self.det_mask)
        return (
            bool(wanted) and key in obs.detdata and set(wanted) <= set(obs.detdata[key].detectors)
        )


class FusedPointing:
    """One pass per pair, along the line of sight midway between the partners."""

    def __init__(self, source: Pointing, obs: toast.Observation, scan: Scan, units: list[Unit]):
        self._source, self._nside = source, source.pixels.nside
        expander = source.expanders[0]
        if (expander.coord_in is None) != (expander.coord_out is None):
            raise ValueError(f"{expander.name} must set both coord_in and coord_out, or neither")
        quaternions = scan.shared[expander.boresight]
        if expander.coord_in != expander.coord_out:
            quaternions = qarray.mult(_rotation(expander.coord_in, expander.coord_out), quaternions)
        self._boresight = Boresight.from_samples(quaternions, scan.hwp_angle)
        if not np.isfinite(self._boresight.rows[3, scan.good]).all():
            raise ValueError(f"The boresight of observation {obs.name} has unflagged zeros")

        table = obs.telescope.focalplane.detector_data
        row_of = {name: row for row, name in enumerate(columns.detector_names(table).tolist())}
        rows = np.array([[row_of[unit.detectors[i]] for i in (0, -1)] for unit in units], int)
        rows = rows.reshape(-1, 2)
        quats = columns.quaternions(table)
        frames, turn = pair_frame(quats[rows[:, 0]], quats[rows[:, 1]])
        factors = columns.efficiencies(table)[rows] * np.exp(2j * np.outer(turn, [0, 1]))
        if scan.hwp_angle is not None:
            if "gamma" not in table.colnames:
                raise ValueError(f"The focal plane of {obs.name} needs 'gamma' for a HWP")
            factors *= np.exp(-4j * columns.numbers(table, "gamma", u.rad)[rows])
        self._iau = bool(source.weights.IAU)
        factors = factors.conj() if self._iau else factors
        self._units = dict(zip(units, zip(frames, factors, strict=True), strict=True))

    def read(self, detectors: list[Detector]) -> list[Detector]:
        return self._source.with_calibration(detectors)

    def calibrated(self, detectors: list[Detector], runs: GoodRuns) -> list[Detector]:
        return _check_calibration(detectors)

    def expand(
        self, unit: Unit, detectors: list[Detector], runs: GoodRuns, mixes: Mixes
    ) -> tuple[np.ndarray, list[Response]]:
        """The pixels, and the response of each mix of the calibrated detectors."""
        frame, factors = self._units[unit]
        if not (np.isfinite(frame).all() and np.isfinite(factors).all()):
            raise UnusableStream("its pointing, efficiency or gamma is not finite")
        pixel, angle = self._boresight.expand(frame, runs, self._nside, self._iau)
        responses = []
        for mix in mixes:
            factor = complex(np.dot(mix, factors[: len(mix)]))
            polarized = abs(factor) > 1e-12
            responses.append(Response(sum(mix), factor, angle) if polarized else Response(sum(mix)))
        return pixel, responses


class GeneralPointing:
    """The operators themselves, run on a few detectors at a time under keys of our own."""

    def __init__(self, source: Pointing, data: toast.Data, obs: toast.Observation, grid: Grid):
        self._source, self._obs, self._grid = source, obs, grid
        self._data = data.select(obs_index=[id(other) for other in data.obs].index(id(obs)))

    def read(self, detectors: list[Detector]) -> list[Detector]:
        source, names = self._source, [detector.name for detector in detectors]
        with self._scratch_keys(), _whole_default_view(self._obs):
            for op in (source.pixels, source.weights):
                op.exec(self._data, detectors=names)
            return [
                replace(d, pixels=self._pixels(d.name), weights=self._weights(d.name))
                for d in source.with_calibration(detectors)
            ]

    def calibrated(self, detectors: list[Detector], runs: GoodRuns) -> list[Detector]:
        return _check_calibration([_divide_by_intensity(detector, runs) for detector in detectors])

    def expand(
        self, unit: Unit, detectors: list[Detector], runs: GoodRuns, mixes: Mixes
    ) -> tuple[np.ndarray, list[Response]]:
        """Partners that are not co-pointed get the pixels of the one whose name sorts first."""
        pixels = min(detectors, key=lambda detector: detector.name).pixels
        assert pixels is not None
        pixel = runs.compact(pixels)
        if pixel.max() >= self._grid.n_pix:
            raise ValueError(f"The pixels of {unit.name} in {self._obs.name} lie beyond the map")
        good = runs.mask()
        weights = [d.weights[good, -2:] @ np.array([1, 1j]) / d.cal for d in detectors]  # type: ignore[index]
        if not np.isfinite(weights).all():
            raise UnusableStream("its Stokes weights are not finite")
        responses = [Response.from_weights(sum(mix), np.dot(mix, weights)) for mix in mixes]
        return self._grid.to_solver(pixel).astype(np.int32), responses

    def _weights(self, name: str) -> np.ndarray:
        op = self._source.weights
        weights = np.array(self._obs.detdata[op.weights][name], np.float64)
        if weights.shape[1:] != (len(op.mode),):
            raise ValueError(f"The weights '{op.weights}' of {self._obs.name} are not {op.mode}")
        return weights

    def _pixels(self, name: str) -> np.ndarray:
        op = self._source.pixels
        pixels = np.array(self._obs.detdata[op.pixels][name], np.int64)
        if self._grid.wcs is not None and type(op) is toast.ops.PixelsWCS:
            # PixelsWCS wraps samples beside the map into the next row, on its far side.
            offset = op.center_offset and np.radians(self._obs.shared[op.center_offset].data)
            lon, lat = center_offset_lonlat(
                self._obs.detdata[op.detector_pointing.quats][name],
                center_offset=offset,
                degrees=True,
                is_azimuth=op.coord_frame == "AZEL",
            )
            column = np.around(op.wcs.wcs_world2pix(lon, lat, 0)[0])
            pixels[~((column >= 0) & (column < op.n_col))] = -1
        return pixels

    @contextlib.contextmanager
    def _scratch_keys(self) -> Iterator[None]:
        source, obs = self._source, self._obs
        changes: list[tuple[Any, str, str | None]] = [
            (op, trait, f"pairdiff_{trait}_{index}")
            for index, (op, trait) in enumerate(source._outputs())
            if not source._is_cached(op, trait)
        ]
        if hasattr(source.pixels, "create_dist"):
            changes.append((source.pixels, "create_dist", None))
        saved = [(op, trait, getattr(op, trait)) for op, trait, _ in changes]
        detdata_keys, shared_keys = set(obs.detdata.keys()), set(obs.shared.keys())
        try:
            for op, trait, value in changes:
                setattr(op, trait, value)
            yield
        finally:
            for op, trait, value in saved:
                setattr(op, trait, value)
            for store, before in ((obs.detdata, detdata_keys), (obs.shared, shared_keys)):
                for key in sorted(set(store.keys()) - before):
                    del store[key]


@contextlib.contextmanager
def _whole_default_view(obs: toast.Observation) -> Iterator[None]:
    """Make the view None cover exactly the local samples, as TOAST's kernels assume.

    TOAST 3.0.6 leaves it empty in a duplicate, so they would skip every sample, and too long in
    an observation created split by time, so they would write beyond their arrays.
    """
    key, n_samples = obs.intervals.all_name, obs.n_local_samples
    original = obs.intervals[key]
    obs.intervals[key] = IntervalList(np.full(n_samples, -1.0), samplespans=[(0, n_samples)])
    try:
        yield
    finally:
        obs.intervals[key] = original


def _rotation(source: str, target: str) -> np.ndarray:
    """The change of coordinates, as PointingDetectorSimple makes it."""
    direct = {"CE": qarray.equ2ecl, "CG": qarray.equ2gal, "EG": qarray.ecl2gal}
    if source + target in direct:
        return direct[source + target]()
    return qarray.inv(direct[target + source]())


def _check_calibration(detectors: list[Detector]) -> list[Detector]:
    for detector in detectors:
        if not np.isfinite(detector.cal) or detector.cal == 0:
            raise UnusableStream(f"the calibration of {detector.name} is missing, zero or NaN")
    return detectors


def _divide_by_intensity(detector: Detector, runs: GoodRuns) -> Detector:
    """Take `cal` from the I weight. One that varies is divided out, so that I still cancels."""
    assert detector.weights is not None
    if detector.weights.shape[1] == 2:
        return detector
    intensity = runs.compact(np.ascontiguousarray(detector.weights[:, 0]))
    if np.ptp(intensity) == 0:
        return replace(detector, cal=float(intensity[0]))
    with np.errstate(all="ignore"):
        flatten = intensity.mean() / detector.weights[:, 0]
        signals = {key: signal * flatten for key, signal in detector.signals.items()}
        weights = detector.weights * flatten[:, None]
    return replace(detector, cal=float(intensity.mean()), signals=signals, weights=weights)
