"""A seeded CMB sky that needs no input file."""

from functools import lru_cache
from typing import Any

import healpy as hp
import numpy as np
import toast
import toast.ops
import traitlets
from astropy import units as u
from toast.observation import default_values as defaults
from toast.traits import Float, Instance, Int, Quantity, Unicode, trait_docs

from ..analysis.theory import read_theory
from .base import StrictTraits


@lru_cache(maxsize=1)
def cmb_map(
    nside: int, fwhm_arcmin: float = 30.0, realization: int = 0, r: float = 0.0
) -> np.ndarray:
    """A Gaussian lensed CMB: I, Q and U in K, NESTED, in the COSMO convention, read-only.

    It has a Gaussian beam and no pixel window, and is the same sky at every `nside`.
    """
    theory = read_theory()
    ell_max = int(min(3 * nside - 1, theory.ell[-1]))
    alm = _draw_alm(theory.for_synfast(ell_max, r), np.random.default_rng(realization))
    ring = hp.alm2map(alm, nside, lmax=ell_max, fwhm=np.radians(fwhm_arcmin / 60))
    sky = np.asarray(hp.reorder(ring, r2n=True))
    sky.flags.writeable = False
    return sky


def _draw_alm(spectra: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    ell, m = hp.Alm.getlm(spectra.shape[1] - 1)
    # Drawn by increasing ell, so that a higher band limit only adds modes.
    normal = rng.standard_normal((ell.size, 3, 2))[ell * (ell + 1) // 2 + m].T
    unit = np.where(m == 0, normal[0], (normal[0] + 1j * normal[1]) / np.sqrt(2))
    tt, ee, bb, te = spectra[:, ell]
    shared = np.divide(te, np.sqrt(tt), out=np.zeros_like(te), where=tt > 0)
    e_mode = shared * unit[0] + np.sqrt(np.maximum(ee - shared**2, 0)) * unit[1]
    return np.array([np.sqrt(tt) * unit[0], e_mode, np.sqrt(bb) * unit[2]])


@trait_docs
class ScanCMB(StrictTraits, toast.ops.Operator):
    """Adds the sky of `cmb_map` to the detector data, at the resolution of `pixel_pointing`.

    Every rank holds the whole map. For a map from a file, use TOAST's `ScanHealpixMap`.
    """

    API = Int(0, help="Internal interface version for this operator")
    det_data = Unicode(defaults.det_data, help="Observation detdata key to add the sky to")
    pixel_pointing = Instance(
        klass=toast.ops.PixelsHealpix, allow_none=True, help="The HEALPix pixel operator"
    )
    stokes_weights = Instance(
        klass=toast.ops.Operator, allow_none=True, help="The Stokes weights operator"
    )
    fwhm = Quantity(30.0 * u.arcmin, help="Width of the Gaussian beam")
    tensor_to_scalar = Float(0.0, min=0.0, help="The tensor-to-scalar ratio r of the B modes")
    realization = Int(0, min=0, help="The realization index")

    @traitlets.validate("fwhm")
    def _check_fwhm(self, proposal: dict[str, Any]) -> u.Quantity:
        fwhm = proposal["value"]
        if not (fwhm.unit.is_equivalent(u.arcmin) and fwhm.value >= 0):
            raise traitlets.TraitError(f"trait 'fwhm' must be an angle of 0 or more, not {fwhm}")
        return fwhm

    def sky(self) -> np.ndarray:
        """The map that is scanned, as `cmb_map` gives it."""
        fwhm_arcmin = self.fwhm.to_value(u.arcmin)
        nside = self.pixel_pointing.nside
        return cmb_map(nside, fwhm_arcmin, self.realization, self.tensor_to_scalar)

    def _exec(self, data: toast.Data, detectors: list[str] | None = None, **kwargs: Any) -> None:
        for trait in ("pixel_pointing", "stokes_weights"):
            if getattr(self, trait) is None:
                raise ValueError(f"{self.name}: set the trait '{trait}'")
        sky = self._sky_by_pixel()
        for index, obs in enumerate(data.obs):
            hwp_angle = getattr(self.stokes_weights, "hwp_angle", None)
            if hwp_angle is not None and hwp_angle not in obs.shared:
                raise ValueError(f"{self.name}: {obs.name} has no hwp_angle called '{hwp_angle}'")
            if self.det_data not in obs.detdata:
                obs.detdata.create(self.det_data, units=defaults.det_data_units)
            self._scan(data.select(obs_index=index), detectors, sky)

    def _sky_by_pixel(self) -> np.ndarray:
        """One row per pixel, in the ordering and convention of the pointing operators."""
        i, q, u_stokes = self.sky()
        stokes = {"I": i, "Q": q, "U": -u_stokes if self.stokes_weights.IAU else u_stokes}
        sky = np.array([stokes[name] for name in self.stokes_weights.mode])
        return np.ascontiguousarray(
            (sky if self.pixel_pointing.nest else hp.reorder(sky, n2r=True)).T
        )

    def _scan(self, view: toast.Data, detectors: list[str] | None, sky: np.ndarray) -> None:
        obs = view.obs[0]
        signal = obs.detdata[self.det_data]
        scale = u.K.to(signal.units)
        resident = set(obs.detdata.keys())
        mask = self.pixel_pointing.detector_pointing.det_mask
        for detector in obs.select_local_detectors(detectors, flagmask=mask):
            self.pixel_pointing.apply(view, detectors=[detector])
            self.stokes_weights.apply(view, detectors=[detector])
            pixels = obs.detdata[self.pixel_pointing.pixels][detector]
            weights = obs.detdata[self.stokes_weights.weights][detector].reshape(len(pixels), -1)
            values = np.einsum("ij,ij->i", sky.reshape(len(sky), -1).take(pixels, axis=0), weights)
            signal[detector] += np.where(pixels >= 0, scale * values, 0.0)
        for key in set(obs.detdata.keys()) - resident:
            del obs.detdata[key]

    def _finalize(self, data: toast.Data, **kwargs: Any) -> None:
        return None

    def _requires(self) -> dict[str, list[str]]:
        return self.pixel_pointing.requires()

    def _provides(self) -> dict[str, list[str]]:
        return {"detdata": [self.det_data]}
