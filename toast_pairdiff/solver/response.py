"""How a stream responds to the sky, in four bytes a sample, and the kernels that apply it.

The Q and U weights of a sample are the real and imaginary parts of
`polarization * amplitude * exp(i angle)`. An angle is stored as the tangent of its half, in 31
bits, and one bit that adds 180 degrees: good to 1e-9, and exactly opposite for opposite weights.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from .._jit import kernel

_ANGLE_STEPS = float(2**30 - 1)
_CHUNK = 512  # Samples are decoded in pieces that stay in the first-level cache.


@dataclass(frozen=True, eq=False)
class Response:
    """An empty `angle` means no polarization; an empty `amplitude` means one."""

    intensity: float
    polarization: complex = 0j
    angle: np.ndarray = field(default_factory=lambda: np.empty(0, np.int32))
    amplitude: np.ndarray = field(default_factory=lambda: np.empty(0, np.float32))

    @classmethod
    def from_weights(cls, intensity: float, weights: np.ndarray) -> "Response":
        """From per-sample weights Q + iU."""
        amplitude = np.abs(weights)
        largest = float(amplitude.max(initial=0.0))
        if largest < 1e-12:
            return cls(intensity)
        angle = np.empty(weights.size, np.int32)
        encode_angles(weights.real.copy(), weights.imag.copy(), angle)
        if np.ptp(amplitude) < 1e-10 * largest:
            return cls(intensity, complex(largest), angle)
        return cls(intensity, complex(largest), angle, (amplitude / largest).astype(np.float32))

    def weights(self, n_samples: int) -> np.ndarray:
        """Per-sample weights Q + iU."""
        _, q, u = self.rows(n_samples)
        return q + 1j * u

    def rows(self, n_samples: int, chosen: np.ndarray | None = None) -> np.ndarray:
        """The weights, `[I/Q/U, sample]`, of all samples or the `chosen` ones."""
        angle, amplitude = (
            values[chosen] if values.size and chosen is not None else values
            for values in (self.angle, self.amplitude)
        )
        weights = np.zeros((3, n_samples if chosen is None else chosen.size))
        weights[0] = self.intensity
        _decode(angle, amplitude, complex(self.polarization), 0, weights[1], weights[2])
        return weights

    def plus(self, factor: float, other: "Response") -> "Response":
        intensity = self.intensity + factor * other.intensity
        if factor == 0 or other.angle.size == 0:
            return replace(self, intensity=intensity)
        if self.angle is other.angle and self.amplitude.size == other.amplitude.size == 0:
            return Response(intensity, self.polarization + factor * other.polarization, self.angle)
        n = other.angle.size
        return Response.from_weights(intensity, self.weights(n) + factor * other.weights(n))

    def sky_to_samples(self, sky: np.ndarray, pixel: np.ndarray, samples: np.ndarray) -> None:
        """Observe `sky[pixel, stokes]`, whose columns are Q, U or I, Q, U."""
        _sky_to_samples(sky.reshape(-1), sky.shape[1], pixel, *self._arguments(), samples)

    def add_to_sky(self, samples: np.ndarray, pixel: np.ndarray, sky: np.ndarray) -> None:
        """The transpose of `sky_to_samples`."""
        _add_to_sky(samples, pixel, *self._arguments(), sky)

    def add_outer_products(self, weight: float, pixel: np.ndarray, triangles: np.ndarray) -> None:
        """Add to the upper triangle of each pixel's 2x2 or 3x3 matrix."""
        _add_outer_products(weight, pixel, *self._arguments(), triangles)

    def _arguments(self) -> tuple[float, complex, np.ndarray, np.ndarray]:
        return float(self.intensity), complex(self.polarization), self.angle, self.amplitude


@kernel
def encode_angles(q: np.ndarray, u: np.ndarray, angle: np.ndarray) -> None:
    for i in range(angle.size):
        flip = q[i] < 0
        tangent = (-u[i] if flip else u[i]) / (np.sqrt(q[i] ** 2 + u[i] ** 2) + abs(q[i]) + 1e-300)
        angle[i] = 2 * np.int32(np.floor(tangent * _ANGLE_STEPS + 0.5)) + flip


@kernel
def _decode(
    angle: np.ndarray,
    amplitude: np.ndarray,
    polarization: complex,
    first: int,
    q: np.ndarray,
    u: np.ndarray,
) -> None:
    """Fill `q` and `u` from sample `first` on. Without polarization they are left as they are."""
    codes, scales = angle[first : first + q.size], amplitude[first : first + q.size]
    real, imag = polarization.real, polarization.imag
    for i in range(codes.size):
        tangent = np.int32(codes[i] >> 1) * (1 / _ANGLE_STEPS)
        norm = (-1.0 if codes[i] & 1 else 1.0) / (1 + tangent * tangent)
        cos, sin = (1 - tangent * tangent) * norm, 2 * tangent * norm
        q[i] = real * cos - imag * sin
        u[i] = real * sin + imag * cos
    for i in range(scales.size):
        q[i] *= scales[i]
        u[i] *= scales[i]


@kernel
def _sky_to_samples(
    sky: np.ndarray,
    n_stokes: int,
    pixel: np.ndarray,
    intensity: float,
    polarization: complex,
    angle: np.ndarray,
    amplitude: np.ndarray,
    samples: np.ndarray,
) -> None:
    q, u = np.zeros(_CHUNK), np.zeros(_CHUNK)
    sky_q, sky_u = sky[n_stokes - 2 :], sky[n_stokes - 1 :]
    for first in range(0, pixel.size, _CHUNK):
        pixels, out = pixel[first : first + _CHUNK], samples[first : first + _CHUNK]
        _decode(angle, amplitude, polarization, first, q, u)
        if n_stokes == 2:
            for i in range(pixels.size):
                at = np.uint64(2 * pixels[i])  # Unsigned indices skip the test for negatives.
                out[i] = q[i] * sky_q[at] + u[i] * sky_u[at]
        else:
            for i in range(pixels.size):
                at = np.uint64(3 * pixels[i])
                out[i] = intensity * sky[at] + q[i] * sky_q[at] + u[i] * sky_u[at]


@kernel
def _add_to_sky(
    samples: np.ndarray,
    pixel: np.ndarray,
    intensity: float,
    polarization: complex,
    angle: np.ndarray,
    amplitude: np.ndarray,
    sky: np.ndarray,
) -> None:
    # Adding sample by sample would wait on memory, as a pixel is hit many times in a row.
    # Running sums stay in registers, and each stay in a pixel costs one addition.
    q, u, running = np.zeros(_CHUNK), np.zeros(_CHUNK), np.zeros((_CHUNK + 2, 3))
    visited = np.empty(_CHUNK + 2, np.uint32)
    first_q = np.uint64(sky.shape[1] - 2)
    for first in range(0, pixel.size, _CHUNK):
        pixels, values = pixel[first : first + _CHUNK], samples[first : first + _CHUNK]
        _decode(angle, amplitude, polarization, first, q, u)
        if angle.size:
            for i in range(pixels.size):
                q[i] *= values[i]
                u[i] *= values[i]
        sum_i = sum_q = sum_u = 0.0
        count, previous = np.uint64(0), -1
        for i in range(pixels.size):
            count += np.uint64(pixels[i] != previous)  # No branch to mispredict.
            previous = visited[count] = pixels[i]
            sum_q, sum_u = sum_q + q[i], sum_u + u[i]
            running[count, 1], running[count, 2] = sum_q, sum_u
            if first_q:
                sum_i += values[i]
                running[count, 0] = sum_i
        ends = running[1:]
        for visit, at in enumerate(visited[1 : np.int64(count) + 1]):
            if first_q:
                sky[at, 0] += intensity * (ends[visit, 0] - running[visit, 0])
            sky[at, first_q] += ends[visit, 1] - running[visit, 1]
            sky[at, first_q + np.uint64(1)] += ends[visit, 2] - running[visit, 2]


@kernel
def _add_outer_products(
    weight: float,
    pixel: np.ndarray,
    intensity: float,
    polarization: complex,
    angle: np.ndarray,
    amplitude: np.ndarray,
    triangles: np.ndarray,
) -> None:
    q, u = np.zeros(_CHUNK), np.zeros(_CHUNK)
    qq = triangles.shape[1] - 3
    for first in range(0, pixel.size, _CHUNK):
        pixels = pixel[first : first + _CHUNK]
        _decode(angle, amplitude, polarization, first, q, u)
        for i in range(pixels.size):
            at = np.uint64(pixels[i])
            if qq and intensity != 0:
                triangles[at, 0] += weight * intensity * intensity
                triangles[at, 1] += weight * intensity * q[i]
                triangles[at, 2] += weight * intensity * u[i]
            if angle.size:
                triangles[at, np.uint64(qq)] += weight * q[i] * q[i]
                triangles[at, np.uint64(qq + 1)] += weight * q[i] * u[i]
                triangles[at, np.uint64(qq + 2)] += weight * u[i] * u[i]
