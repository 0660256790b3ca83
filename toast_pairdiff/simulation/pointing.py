"""TOAST's pointing operators, set up for HEALPix maps in equatorial coordinates."""

import toast.ops
from toast.observation import default_values as defaults


def sky_pointing(
    nside: int, hwp: bool = True, mode: str = "IQU"
) -> tuple[toast.ops.PixelsHealpix, toast.ops.StokesWeights]:
    """The `pixel_pointing` and `stokes_weights` that `ScanCMB` and the mapmakers take."""
    detector_pointing = toast.ops.PointingDetectorSimple(name="sky_pointing", quats="quats_radec")
    pixels = toast.ops.PixelsHealpix(
        name="pixels",
        detector_pointing=detector_pointing,
        nside=nside,
        nside_submap=min(nside, 16),
    )
    weights = toast.ops.StokesWeights(
        name="weights",
        detector_pointing=detector_pointing,
        mode=mode,
        hwp_angle=defaults.hwp_angle if hwp else None,
    )
    return pixels, weights
