"""Where detectors point and how partners are turned. Quaternions are TOAST's (x, y, z, w)."""

import numpy as np
from numpy.typing import ArrayLike


def _multiply(p: np.ndarray, q: np.ndarray) -> np.ndarray:
    px, py, pz, pw = np.moveaxis(p, -1, 0)
    qx, qy, qz, qw = np.moveaxis(q, -1, 0)
    return np.stack(
        [
            pw * qx + px * qw + py * qz - pz * qy,
            pw * qy - px * qz + py * qw + pz * qx,
            pw * qz + px * qy - py * qx + pz * qw,
            pw * qw - px * qx - py * qy - pz * qz,
        ],
        axis=-1,
    )


def _normalized(quat: ArrayLike) -> np.ndarray:
    values = np.asarray(quat, dtype=np.float64)
    return values / np.linalg.norm(values, axis=-1, keepdims=True)


def rotate_about_z(quat: np.ndarray, angle_rad: ArrayLike) -> np.ndarray:
    """The frame with the same line of sight and its polarization axis turned by the angle."""
    half = 0.5 * np.asarray(angle_rad, dtype=np.float64)
    zero = np.zeros_like(half)
    return _multiply(quat, np.stack([zero, zero, np.sin(half), np.cos(half)], axis=-1))


def line_of_sight(quat: ArrayLike) -> np.ndarray:
    """The unit vector along a frame's z axis."""
    x, y, z, w = np.moveaxis(_normalized(quat), -1, 0)
    return np.stack([2 * (x * z + w * y), 2 * (y * z - w * x), 1 - 2 * (x * x + y * y)], axis=-1)


def separation(quat_a: ArrayLike, quat_b: ArrayLike) -> np.ndarray:
    """The angle between two lines of sight, in radians."""
    chord = np.linalg.norm(line_of_sight(quat_a) - line_of_sight(quat_b), axis=-1)
    return 2 * np.arcsin(np.minimum(0.5 * chord, 1.0))


def pair_frame(quat_a: ArrayLike, quat_b: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """The frame midway between two partners, and the angle between their polarization axes.

    Both axes are carried to the midpoint along the great circle that joins the partners. The
    frame's x axis is A's; turning it about z by the angle (radians, within ±π) gives B's.
    Takes single quaternions or arrays of them.
    """
    frame_a = _normalized(quat_a)
    relative = _multiply(frame_a * [-1, -1, -1, 1], _normalized(quat_b))
    relative = np.where(relative[..., 3:] < 0, -relative, relative)
    delta = 2 * np.arctan2(relative[..., 2], relative[..., 3])
    tilt = rotate_about_z(relative, -delta)
    half_tilt = _normalized(tilt + [0, 0, 0, 1])
    return _multiply(frame_a, half_tilt), delta


def angle_error(quat_a: ArrayLike, quat_b: ArrayLike) -> np.ndarray:
    """How far two polarization axes are from orthogonal, in radians from 0 to π/2."""
    return np.abs(np.abs(pair_frame(quat_a, quat_b)[1]) - np.pi / 2)


def polarization_axis(quat: ArrayLike) -> np.ndarray:
    """The unit vector along a frame's x axis."""
    x, y, z, w = np.moveaxis(_normalized(quat), -1, 0)
    return np.stack([1 - 2 * (y * y + z * z), 2 * (x * y + w * z), 2 * (x * z - w * y)], axis=-1)
