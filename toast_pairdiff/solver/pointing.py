"""NESTED HEALPix pixels and polarization angles from boresight quaternions, in one pass.

No library call and no branch is left in the loops, so they vectorize: several times faster than
a call to ducc0 or healpy for the pixels alone. The pixelization is that of Gorski et al. (2005).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from .._jit import inline, kernel
from ..timeline import GoodRuns
from .response import encode_angles

MAX_NSIDE = 8192  # Pixel numbers are 32-bit integers.
_CHUNK = 512
_TAN_PI_8 = np.sqrt(2) - 1
# arctan(x)/x as a polynomial in x^2, to rounding error for |x| up to tan(pi/8).
_ARCTAN = tuple(
    Chebyshev.interpolate(lambda s: np.arctan(s**0.5) / s**0.5, 10, [0, _TAN_PI_8**2])
    .convert(kind=Polynomial)
    .coef[::-1]
)


@dataclass(frozen=True, eq=False)
class Boresight:
    """Rows: the quaternion's x, y, z and w, then the cosine and sine of 4 times the HWP angle."""

    rows: np.ndarray

    @classmethod
    def from_samples(cls, quaternions: np.ndarray, hwp_angle: np.ndarray | None) -> "Boresight":
        rows = np.empty((6, len(quaternions)))
        with np.errstate(all="ignore"):  # Flagged samples may hold anything.
            rows[:4] = quaternions.T / np.sqrt(np.einsum("ij,ij->i", quaternions, quaternions))
            phase = 0.0 if hwp_angle is None else 4 * hwp_angle.astype(np.float64)
            rows[4], rows[5] = np.cos(phase), np.sin(phase)
        return cls(rows)

    def expand(
        self, frame: np.ndarray, runs: GoodRuns, nside: int, conjugate: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Pixels, and encoded angles 2 alpha + 4 hwp (or their negatives), of the good samples.

        `frame` is the detector's quaternion, and alpha its angle on the sky.
        """
        pixel, angle = np.empty(runs.n_good, np.int32), np.empty(runs.n_good, np.int32)
        unit = tuple(np.asarray(frame, np.float64) / np.linalg.norm(frame))
        order, sign = int(nside).bit_length() - 1, -1.0 if conjugate else 1.0
        _expand(self.rows, unit, runs.starts, runs.stops, order, sign, pixel, angle)
        return pixel, angle


@kernel
def _expand(
    rows: np.ndarray,
    frame: tuple[float, ...],
    starts: np.ndarray,
    stops: np.ndarray,
    order: int,
    sign: float,
    pixel: np.ndarray,
    angle: np.ndarray,
) -> None:
    x, y, z = np.empty(_CHUNK), np.empty(_CHUNK), np.empty(_CHUNK)
    q, u = np.empty(_CHUNK), np.empty(_CHUNK)
    done = 0
    for run in range(starts.size):
        for first in range(starts[run], stops[run], _CHUNK):
            count = min(_CHUNK, stops[run] - first)
            bx, by, bz, bw = rows[0, first:], rows[1, first:], rows[2, first:], rows[3, first:]
            _direction(bx, by, bz, bw, frame, x[:count], y, z)
            _orientation(bx, by, bz, bw, frame, q[:count], u)
            _modulate(rows[4, first:], rows[5, first:], sign, q[:count], u)
            _nested_pixels(x, y, z, order, pixel[done : done + count])
            encode_angles(q, u, angle[done : done + count])
            done += count


@inline
def _product(
    bx: float, by: float, bz: float, bw: float, frame: tuple[float, ...]
) -> tuple[float, float, float, float]:
    fx, fy, fz, fw = frame
    return (
        bw * fx + bx * fw + by * fz - bz * fy,
        bw * fy - bx * fz + by * fw + bz * fx,
        bw * fz + bx * fy - by * fx + bz * fw,
        bw * fw - bx * fx - by * fy - bz * fz,
    )


@kernel
def _direction(
    bx: np.ndarray,
    by: np.ndarray,
    bz: np.ndarray,
    bw: np.ndarray,
    frame: tuple[float, ...],
    x: np.ndarray,
    y: np.ndarray,
    z: np.ndarray,
) -> None:
    for i in range(x.size):
        a, b, c, w = _product(bx[i], by[i], bz[i], bw[i], frame)
        x[i], y[i], z[i] = 2 * (a * c + w * b), 2 * (b * c - w * a), 1 - 2 * (a * a + b * b)


@kernel
def _orientation(
    bx: np.ndarray,
    by: np.ndarray,
    bz: np.ndarray,
    bw: np.ndarray,
    frame: tuple[float, ...],
    cos: np.ndarray,
    sin: np.ndarray,
) -> None:
    """The heights of the detector's x and y axes are proportional to -cos and sin of alpha."""
    for i in range(cos.size):
        a, b, c, w = _product(bx[i], by[i], bz[i], bw[i], frame)
        cos[i], sin[i] = w * b - a * c, b * c + w * a


@kernel
def _modulate(cos: np.ndarray, sin: np.ndarray, sign: float, q: np.ndarray, u: np.ndarray) -> None:
    """Double the angle of (q, u) and add the plate's."""
    for i in range(q.size):
        cos2, sin2 = q[i] * q[i] - u[i] * u[i], 2 * q[i] * u[i]
        q[i], u[i] = cos2 * cos[i] - sin2 * sin[i], sign * (cos2 * sin[i] + sin2 * cos[i])


@inline
def _quarter_turns(x: float, y: float) -> float:
    """The longitude in units of 90 degrees, from 0 to 4."""
    small, large = min(abs(x), abs(y)), max(abs(x), abs(y))
    upper = small > _TAN_PI_8 * large
    ratio = (small - large if upper else small) / ((small + large if upper else large) + 1e-300)
    s = ratio * ratio
    c = _ARCTAN
    series = ((((c[0] * s + c[1]) * s + c[2]) * s + c[3]) * s + c[4]) * s + c[5]
    series = ((((series * s + c[6]) * s + c[7]) * s + c[8]) * s + c[9]) * s + c[10]
    turns = ratio * series * (2 / np.pi) + (0.5 if upper else 0.0)
    turns = 1 - turns if abs(y) > abs(x) else turns
    turns = 2 - turns if x < 0 else turns
    turns = 4 - turns if y < 0 else turns
    return turns if turns < 4 else 0.0


@inline
def _spread_bits(value: int) -> int:
    value = (value | (value << 8)) & 0x00FF00FF
    value = (value | (value << 4)) & 0x0F0F0F0F
    value = (value | (value << 2)) & 0x33333333
    return (value | (value << 1)) & 0x55555555


@kernel
def _nested_pixels(
    x: np.ndarray, y: np.ndarray, z: np.ndarray, order: int, pixel: np.ndarray
) -> None:
    """Overwrites `x` and `y`."""
    nside = 1 << order
    last = nside - 1
    # Two short loops overlap their divisions better than one long loop.
    for i in range(pixel.size):
        radius = np.sqrt(3 * (x[i] ** 2 + y[i] ** 2) / (1 + abs(z[i])))
        x[i], y[i] = _quarter_turns(x[i], y[i]), radius
    for i in range(pixel.size):
        turns, radius, height = x[i], y[i], z[i]
        polar, north = abs(height) > 2 / 3, height > 0
        quadrant = np.int32(turns)
        # Distances along the two families of pixel edges.
        rising = (turns - quadrant) * radius if polar else 0.5 + turns - 0.75 * height
        falling = (1 - turns + quadrant) * radius if polar else 0.5 + turns + 0.75 * height
        up, down = np.int32(nside * rising), np.int32(nside * falling)
        face_up, face_down = up >> order, down >> order
        face = face_up if face_up < face_down else face_down + 8
        face = face_up | 4 if face_up == face_down else face
        column: Any = down & last
        row: Any = last - (up & last)
        cap_up, cap_down = up if up < last else last, down if down < last else last
        face = (quadrant if north else quadrant + 8) if polar else face
        column = (last - cap_down if north else cap_up) if polar else column
        row = (last - cap_up if north else cap_down) if polar else row
        pixel[i] = (face << (2 * order)) + _spread_bits(column) + 2 * _spread_bits(row)
