"""The three estimators. They hand one solver different streams and weights."""

from functools import partial
from typing import Any

import numpy as np
from toast.traits import Bool, trait_docs

from ..noise.common_mode import CommonMode, fit_pair_psd, measure_common_mode
from ..noise.filters import WeightFilter, joint_filter, partner_filter, stream_filter
from ..noise.models import PSD, PairPSD
from ..noise.welch import welch
from .mapping.mapmaker import MapMaker
from .mapping.packing import ALONE, HALF_DIFFERENCE, HALF_SUM, UnitStreams
from .streams.models import cross_psd, stream_psd
from .streams.scan import Scan

_GAIN_SIGNIFICANCE = 3.0  # A mismatch below this many errors leaks less than its estimate adds.


@trait_docs
class PDMapMaker(MapMaker):
    """Generalized least-squares Q/U maps from the half differences of pairs.

    It takes paired detectors, which it leaves untouched, or the output of `PairDifference`.
    `exec` packs the observations that it is given and `finalize` solves, so `load_apply` streams
    data that would not fit in memory. The products are `data[f"{name}_map"]`, and likewise
    `_hits`, `_cov`, `_invcov`, `_rcond` and `_report`, with files of the same names.
    """

    _estimator, _stokes = "pd", "QU"

    def _weights(self, streams: UnitStreams) -> WeightFilter:
        return _one_stream_weights(self, streams)


@trait_docs
class IQUMapMaker(MapMaker):
    """Base class of the mapmakers that use both partners. A flag on one is a gap in both."""

    _stokes = "IQU"

    use_unpaired = Bool(
        False,
        help="If True, also map the detectors that have no usable partner, each with its own "
        "weights. Nothing cancels their atmosphere",
    )

    def _maps_lone_detectors(self) -> bool:
        return self.use_unpaired

    def _weights(self, streams: UnitStreams) -> WeightFilter:
        if len(streams.detectors) == 1:
            return _one_stream_weights(self, streams)
        return self._pair_weights(streams)

    def _pair_weights(self, streams: UnitStreams) -> WeightFilter:
        raise NotImplementedError


@trait_docs
class DWMapMaker(IQUMapMaker):
    """Generalized least-squares I/Q/U maps with one weight filter per detector.

    The weights are fitted to each detector if `noise_model` is None, symmetric if it comes from
    `SymmetricWeights`, and instrumental if it is the detectors' own noise. With that last model
    and no atmosphere this is the ideal estimator. Products are as for `PDMapMaker`.
    """

    _estimator = "dw"

    def _pair_weights(self, streams: UnitStreams) -> WeightFilter:
        scan, (half_sum, half_difference) = streams.scan, streams.series
        psds: list[PSD] = [
            streams.fit(detector.name, half_sum + sign * half_difference)
            if self.noise_model is None
            else cross_psd([detector], ALONE, ALONE, scan.rate_hz)
            for detector, sign in zip(streams.detectors, (1, -1), strict=True)
        ]
        return partner_filter(psds[0], psds[1], *_filter_size(self, scan))


@trait_docs
class JointMapMaker(IQUMapMaker):
    """Generalized least-squares I/Q/U maps with a 2×2 cross-spectral weight per pair.

    With `noise_model=None` it fits each pair's gain mismatch, which it corrects on the way in,
    the spectra of its half sum and half difference, and the imbalance of the partners' noise.
    That wins back what pair differencing loses to unequal noise and gains. A given model
    correlates the partners through its mixing matrix. Products are as for `PDMapMaker`.
    """

    _estimator = "joint"

    def _pair_weights(self, streams: UnitStreams) -> WeightFilter:
        scan = streams.scan
        if self.noise_model is None:
            psd = _fit_pair(streams)
        else:
            between = partial(cross_psd, streams.detectors, rate_hz=scan.rate_hz)
            psd = PairPSD(
                between(HALF_SUM, HALF_SUM),
                between(HALF_DIFFERENCE, HALF_DIFFERENCE),
                between(HALF_SUM, HALF_DIFFERENCE),
            )
        return joint_filter(psd, *_filter_size(self, scan))


def _filter_size(op: MapMaker, scan: Scan) -> tuple[float, int, int | None, bool, bool]:
    modulated = scan.hwp_hz > 0
    match_offset = op.gaps == "marginalize" and not modulated
    return scan.rate_hz, scan.good.size, op.lagmax, modulated, match_offset


def _one_stream_weights(op: MapMaker, streams: UnitStreams) -> WeightFilter:
    scan = streams.scan
    if op.noise_model is None:
        psd: PSD = streams.fit(streams.unit.name, streams.series[0])
    else:
        mix = HALF_DIFFERENCE if len(streams.detectors) == 2 else ALONE
        psd = stream_psd(streams.detectors, mix, scan.rate_hz)
    return stream_filter(psd, *_filter_size(op, scan))


def _significant_common_mode(*arguments: Any) -> CommonMode:
    common = measure_common_mode(*arguments)
    if abs(common.delta) >= _GAIN_SIGNIFICANCE * common.delta_error:
        return common
    # Measured afresh, the difference gets just the fit that PDMapMaker would give it.
    return CommonMode(0.0, common.delta_error, welch(*arguments))


def _fit_pair(streams: UnitStreams) -> PairPSD:
    common = streams.measure(_significant_common_mode, streams.series)
    if common.delta:
        leak = common.delta / 2
        streams.remix(np.array([[1, -leak], [-leak, 1]]) / (1 - leak**2))
    psd, fits = fit_pair_psd(common.spectrum)
    names = "+".join(streams.unit.detectors), streams.unit.name
    for index, (name, model) in enumerate(zip(names, fits, strict=True)):
        streams.record_fit(name, model, common.spectrum, index)
    white = np.array([streams.scan.rate_hz / 2])
    streams.fits[-1] |= {
        "gain_mismatch": common.delta,
        "gain_mismatch_error": common.delta_error if np.isfinite(common.delta_error) else None,
        "noise_imbalance": float((psd.cross(white) / psd.difference(white))[0]),
    }
    return psd
