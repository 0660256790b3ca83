"""Templates: signals of known shape whose amplitudes, per stream and scan, are unknowns too."""

import functools
import threading
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse

from .._jit import kernel
from ..timeline import GoodRuns


@dataclass(frozen=True, eq=False)
class Family:
    """Sample t receives `shapes[:, t] @ amplitudes[group[t], :]`.

    `prior` is the standard deviation of each amplitude, in kelvin; None leaves them free.
    Below `floor_hz` the family can absorb most of a stream's noise.
    """

    group: np.ndarray
    shapes: np.ndarray
    prior: float | None = None
    floor_hz: float = 0.0

    @property
    def size(self) -> int:
        return (int(self.group.max(initial=0)) + 1) * len(self.shapes)


def azimuth_bins(azimuth: np.ndarray, good: np.ndarray, bins: int) -> np.ndarray:
    """Equal bins over the range of the good samples, which may cross north."""
    unwrapped = np.unwrap(azimuth[good])
    group = np.zeros(azimuth.size, np.int32)
    if np.ptp(unwrapped) > 0:
        position = (unwrapped - unwrapped.min()) / np.ptp(unwrapped)
        group[good] = np.minimum(position * bins, bins - 1)
    return group


def harmonics(angle: np.ndarray, good: np.ndarray, count: int) -> np.ndarray:
    """The cosines and sines of 1 to `count` times `angle`."""
    phases = np.outer(np.arange(1, count + 1), np.where(good, angle, 0.0))
    return np.concatenate([np.cos(phases), np.sin(phases)])


def legendre(group: np.ndarray, good: np.ndarray, order: int) -> np.ndarray:
    """Legendre polynomials over the good samples of each of the consecutive groups."""
    samples = np.flatnonzero(good)
    _, first, index, counts = np.unique(
        group[good], return_index=True, return_inverse=True, return_counts=True
    )
    start, stop = samples[first][index], samples[first + counts - 1][index]
    position = np.zeros(group.size)
    position[good] = (2 * samples - start - stop) / np.maximum(stop - start, 1)
    return np.ascontiguousarray(np.polynomial.legendre.legvander(position, order).T)


class Templates:
    """The template families of one scan, shared by its streams, whose good samples lie in `runs`.

    Amplitudes are scaled to give each template a norm near one, like the solver's other unknowns.
    """

    def __init__(self, families: Sequence[Family], runs: GoodRuns) -> None:
        self.families, self.runs = tuple(families), runs
        self._edges = np.cumsum([0] + [family.size for family in families])
        self.size = int(self._edges[-1])
        self._scales = [np.sqrt(f.size / len(f.shapes) / runs.n_good) for f in families]
        self.floor_hz = max(family.floor_hz for family in families)
        self.has_free_offset = any(
            family.prior is None and np.all(family.shapes[0] == 1) for family in families
        )
        self.prior_weights = np.repeat(
            [
                0.0 if family.prior is None else (scale / family.prior) ** 2
                for family, scale in zip(families, self._scales, strict=True)
            ],
            np.diff(self._edges),
        )
        self._lock = threading.Lock()
        self._inverses: dict[Hashable, np.ndarray] = {}

    def add_to_samples(self, amplitudes: np.ndarray, runs: GoodRuns, samples: np.ndarray) -> None:
        for family, scale, part in self._split(amplitudes):
            _add_shapes(family.group, family.shapes, part * scale, runs.starts, runs.stops, samples)

    def project(self, samples: np.ndarray, runs: GoodRuns) -> np.ndarray:
        """The transpose of `add_to_samples`."""
        amplitudes = np.zeros(self.size)
        for family, scale, part in self._split(amplitudes):
            _project(family.group, family.shapes, samples, runs.starts, runs.stops, part)
            part *= scale
        return amplitudes

    def subtract_fit(self, samples: np.ndarray, runs: GoodRuns) -> np.ndarray:
        """Remove a least-squares fit from `samples`, in place, and return its amplitudes.

        A second pass weights the steps between samples, as far as the residual is red. A plain
        fit to an atmosphere would put steps far above the white noise into the stream.
        """
        good = runs.mask()
        with self._lock:
            scan_good, plain, stepped = self._scan_products
        plain = plain - self._products(scan_good & ~good, steps=False)
        stepped = stepped - self._products(_follows(scan_good) & ~_follows(good), steps=True)
        joined = runs.compact(_follows(good))[1:]
        amplitudes = self._subtract(samples, runs, plain, 0.0 * joined)
        roughness = np.sum(np.diff(samples) ** 2 * joined) / (2 * samples @ samples + 1e-300)
        stiffness = min(max(0.0, 1 - roughness) / max(roughness, 1e-9) ** 2, 1e6)
        return amplitudes + self._subtract(
            samples, runs, plain + stiffness * stepped, stiffness * joined
        )

    def inverse_normal_matrix(
        self, key: Hashable, weigh: Callable[[np.ndarray], None], prior_scale: float
    ) -> np.ndarray:
        """(T' W T + prior)^-1 on the scan's good samples, computed once for each `key`."""
        with self._lock:
            if key not in self._inverses:
                matrix = np.diag(self.prior_weights * prior_scale)
                for row, amplitudes in zip(matrix, np.eye(self.size), strict=True):
                    samples = np.zeros(self.runs.n_good)
                    self.add_to_samples(amplitudes, self.runs, samples)
                    weigh(samples)
                    row += self.project(samples, self.runs)
                values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
                # Families overlap, in their constant at least: such directions get no update.
                real = values > 1e-12 * min(1.0, values[-1])
                self._inverses[key] = (vectors[:, real] / values[real]) @ vectors[:, real].T
            return self._inverses[key]

    def _subtract(
        self, samples: np.ndarray, runs: GoodRuns, matrix: np.ndarray, step_weights: np.ndarray
    ) -> np.ndarray:
        ridge = 1e-12 * (1 + matrix.diagonal().max())
        factors = scipy.linalg.lu_factor(matrix + ridge * np.eye(self.size), check_finite=False)
        amplitudes = np.zeros(self.size)
        for _ in range(2):  # The second round removes what the ridge left.
            steps = np.diff(samples) * step_weights
            weighted = samples - np.diff(steps, prepend=0.0, append=0.0)
            update = scipy.linalg.lu_solve(factors, self.project(weighted, runs))
            self.add_to_samples(-update, runs, samples)
            amplitudes += update
        return amplitudes

    def _split(self, amplitudes: np.ndarray) -> list[tuple[Family, float, np.ndarray]]:
        parts = np.split(amplitudes, self._edges[1:-1])
        return [
            (family, scale, part.reshape(-1, len(family.shapes)))
            for family, scale, part in zip(self.families, self._scales, parts, strict=True)
        ]

    @functools.cached_property
    def _scan_products(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        good = self.runs.mask()
        return good, self._products(good, steps=False), self._products(_follows(good), steps=True)

    def _products(self, mask: np.ndarray, steps: bool) -> np.ndarray:
        """T' T over the samples in `mask`, or the same for the steps that lead to them."""
        samples = np.flatnonzero(mask)
        rows = self._rows(samples) - self._rows(samples - 1) if steps else self._rows(samples)
        return (rows.T @ rows).toarray()

    def _rows(self, samples: np.ndarray) -> scipy.sparse.csr_array:
        columns, values = [], []
        for family, scale, first in zip(self.families, self._scales, self._edges, strict=False):
            width = len(family.shapes)
            columns.append(first + width * family.group[samples, None] + np.arange(width))
            values.append(scale * family.shapes[:, samples].T)
        per_row = sum(len(family.shapes) for family in self.families)
        return scipy.sparse.csr_array(
            (
                np.hstack(values).ravel(),
                np.hstack(columns).ravel(),
                per_row * np.arange(samples.size + 1),
            ),
            shape=(samples.size, self.size),
        )


def _follows(good: np.ndarray) -> np.ndarray:
    """The good samples that come right after another."""
    return np.concatenate([[False], good[1:] & good[:-1]])


@kernel
def _pieces(group: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> list[tuple[int, int, int]]:
    """Stretches of good samples in one group: first sample, first compact sample, length."""
    pieces = []
    done = 0
    for run in range(starts.size):
        first = starts[run]
        for t in range(starts[run] + 1, stops[run] + 1):
            if t == stops[run] or group[t] != group[first]:
                pieces.append((first, done, t - first))
                done += t - first
                first = t
    return pieces


@kernel
def _add_shapes(
    group: np.ndarray,
    shapes: np.ndarray,
    amplitudes: np.ndarray,
    starts: np.ndarray,
    stops: np.ndarray,
    samples: np.ndarray,
) -> None:
    for first, done, length in _pieces(group, starts, stops):
        for k in range(len(shapes)):
            amplitude = amplitudes[group[first], k]
            for i in range(length):
                samples[np.uint64(done + i)] += amplitude * shapes[k, np.uint64(first + i)]


@kernel
def _project(
    group: np.ndarray,
    shapes: np.ndarray,
    samples: np.ndarray,
    starts: np.ndarray,
    stops: np.ndarray,
    amplitudes: np.ndarray,
) -> None:
    for first, done, length in _pieces(group, starts, stops):
        for k in range(len(shapes)):
            summed = 0.0
            for i in range(length):
                summed += samples[np.uint64(done + i)] * shapes[k, np.uint64(first + i)]
            amplitudes[group[first], k] += summed
