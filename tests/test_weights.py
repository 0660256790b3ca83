"""Weight filters and gap bridges, against dense algebra."""

import numpy as np
import pytest
import scipy.linalg
from dense import covariance
from hypothesis import given
from hypothesis import strategies as st

from toast_pairdiff import fft
from toast_pairdiff.noise.filters import joint_filter, partner_filter, stream_filter
from toast_pairdiff.noise.models import OneOverF, PairPSD
from toast_pairdiff.timeline import Bridge, GoodRuns

RATE = 37.0
models = st.builds(
    OneOverF,
    net=st.floats(-8, 3).map(lambda x: 10.0**x),
    fknee_hz=st.one_of(st.just(0.0), st.floats(-3, 0.7).map(lambda x: 10.0**x)),
    alpha=st.floats(0.3, 4.0),
)


def dense(weights, n):
    """The filter's matrix on the first n samples of each stream, by applying it."""
    k = weights.n_streams
    columns = []
    for unit in np.eye(k * n):
        transforms = [fft.plan(weights.fft_length, slot=slot) for slot in range(k)]
        for transform, part in zip(transforms, unit.reshape(k, n), strict=True):
            transform.samples[:] = 0
            transform.samples[:n] = part
        weights.apply(transforms, 1.0, drop_offset=False)
        columns.append(np.concatenate([transform.samples[:n] for transform in transforms]))
    return np.array(columns)


@given(models, st.integers(1, 150), st.one_of(st.none(), st.integers(1, 400)))
def test_filter_is_symmetric_positive_and_does_not_wrap(model, n, lagmax):
    weights = stream_filter(model, RATE, n, lagmax)
    matrix = dense(weights, n) / weights.level
    assert weights.spectra.min() > 0
    assert np.abs(matrix - matrix.T).max() < 1e-14
    assert np.linalg.eigvalsh(matrix)[0] > 0
    assert weights.fft_length >= n + weights.lagmax
    assert np.abs(np.triu(matrix, lagmax or n)).max() < 1e-7


@pytest.mark.parametrize("lagmax", [75, 600, None])
@pytest.mark.parametrize("alpha, fmin", [(1.0, 1e-5), (1.5, 1e-4), (2.0, 1e-3), (3.0, 1e-2)])
def test_a_matched_offset_has_the_models_variance(alpha, fmin, lagmax):
    rate, n = 5.0, 600

    def psd(freq):
        return (freq**alpha + 0.3**alpha) / (freq**alpha + fmin**alpha)

    weights = stream_filter(psd, rate, n, lagmax, modulated=False, match_offset=True)
    implied = scipy.linalg.toeplitz(np.fft.irfft(1 / weights.matrix(slice(None))[0, 0])[:n])
    assert implied.mean() == pytest.approx(covariance(psd, rate, n).mean(), rel=0.01)


@given(models, st.integers(1, 150), st.one_of(st.none(), st.integers(1, 400)))
def test_a_matched_offset_keeps_the_filter_positive(model, n, lagmax):
    plain, matched = (stream_filter(model, RATE, n, lagmax, False, flag) for flag in (False, True))
    assert min(plain.spectra[0, 0], 1e-6) * 0.999 < matched.spectra[0, 0] <= 1
    assert matched.matrix(slice(1, None)) == pytest.approx(plain.matrix(slice(1, None)), rel=1e-6)


@given(models, models, st.floats(-0.95, 0.95), st.one_of(st.none(), st.integers(1, 100)))
def test_joint_filter_is_symmetric_and_positive(half_sum, difference, coherence, lagmax):
    psd = PairPSD(half_sum, difference, lambda f: coherence * np.sqrt(half_sum(f) * difference(f)))
    weights = joint_filter(psd, RATE, 40, lagmax)
    matrix = dense(weights, 40)
    matrix /= np.sqrt(np.outer(matrix.diagonal(), matrix.diagonal()))
    assert weights.spectra[:2].min() > 0
    assert np.abs(matrix - matrix.T).max() < 1e-9
    assert np.linalg.eigvalsh(matrix)[0] > -1e-12


@pytest.mark.parametrize("fknee, alpha", [(0.05, 1.0), (0.5, 2.0), (2.0, 4.0)])
def test_filter_is_the_inverse_of_the_spectrum(fknee, alpha):
    model, freq = OneOverF(3e-4, fknee, alpha), np.geomspace(0.04, 18, 50)
    weights = stream_filter(model, RATE, 130_000)
    assert weights.at(freq / RATE)[0, 0] * model(freq) * RATE == pytest.approx(1, abs=0.03)


def test_partner_filter_is_one_filter_per_detector():
    a, b = OneOverF(1.0, 0.5, 1.0), OneOverF(2.0, 1.0, 3.0)
    own = np.zeros((120, 120))
    own[:60, :60], own[60:, 60:] = (dense(stream_filter(m, RATE, 60, 60), 60) for m in (a, b))
    to_detectors = np.kron([[1, 1], [1, -1]], np.eye(60))
    found = dense(partner_filter(a, b, RATE, 60, 60), 60)
    assert found == pytest.approx(to_detectors @ own @ to_detectors, abs=1e-7 * own.max())


@given(st.lists(st.integers(1, 30), min_size=2, max_size=12), st.integers(0, 12), st.booleans())
def test_collect_is_the_transpose_of_lay_out(lengths, window, curved):
    runs = GoodRuns.from_mask(np.repeat(np.arange(len(lengths)) % 2 == 1, lengths))
    rng = np.random.default_rng(0)
    compact, circle = rng.normal(size=runs.n_good), rng.normal(size=runs.n_samples + 7)
    laid_out, collected = np.empty_like(circle), np.empty_like(compact)
    runs.lay_out(compact, Bridge(window, curved), laid_out)
    runs.collect(circle, Bridge(window, curved), collected)
    assert laid_out @ circle == pytest.approx(collected @ compact, abs=1e-9)
    assert np.array_equal(laid_out[np.flatnonzero(runs.mask()) - runs.starts[0]], compact)


@pytest.mark.parametrize("curved", [False, True])
def test_bridges_continue_a_ramp(curved):
    good = np.ones(100, bool)
    good[30:55] = False
    line = np.empty(100)
    GoodRuns.from_mask(good).lay_out(np.arange(100.0)[good], Bridge(4, curved), line)
    assert line == pytest.approx(np.arange(100.0))
