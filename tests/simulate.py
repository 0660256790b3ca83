"""Small TOAST data sets, made with TOAST's own operators."""

from datetime import UTC, datetime, timedelta

import numpy as np
import toast
from astropy import units as u
from toast.instrument_sim import fake_hexagon_focalplane
from toast.schedule import GroundScan, GroundSchedule

NET = 300e-6


def focalplane(n_pix=7, rate=20.0, net=NET, fknee=0.05, alpha=1.0, fmin=1e-5, width=4.0):
    return fake_hexagon_focalplane(
        n_pix=n_pix,
        width=width * u.deg,
        sample_rate=rate * u.Hz,
        psd_net=net * u.K * u.s**0.5,
        psd_fknee=fknee * u.Hz,
        psd_alpha=alpha,
        psd_fmin=fmin * u.Hz,
    )


def observe(
    plane=None, minutes=(4, 4), hwp_rpm=None, comm=None, throw=12.0, detset_key="pixel", **sim
):
    """Rising and setting scans of one patch, with zero signal and the model "noise_model"."""
    site = toast.GroundSite("site", -22.958 * u.deg, -67.786 * u.deg, 5200 * u.m)
    scans = []
    for i, length in enumerate(minutes):
        start = datetime(2027, 1, 1, tzinfo=UTC) + timedelta(hours=5.3 * (i % 2), days=i // 2)
        middle = 126.0 if i % 2 == 0 else 234.0
        scans.append(
            GroundScan(
                name="patch",
                start=start,
                stop=start + timedelta(minutes=length),
                boresight_angle=0 * u.deg,
                az_min=(middle - throw / 2) * u.deg,
                az_max=(middle + throw / 2) * u.deg,
                el=52 * u.deg,
                scan_indx=i,
                subscan_indx=0,
            )
        )
    schedule = GroundSchedule(
        scans=scans,
        site_name="site",
        telescope_name="test",
        site_lat=-22.958 * u.deg,
        site_lon=-67.786 * u.deg,
        site_alt=5200 * u.m,
    )
    data = toast.Data(comm=comm)
    toast.ops.SimGround(
        telescope=toast.Telescope("test", focalplane=plane or focalplane(), site=site),
        schedule=schedule,
        hwp_angle=None if hwp_rpm is None else "hwp_angle",
        hwp_rpm=hwp_rpm,
        detset_key=detset_key,
        **sim,
    ).apply(data)
    toast.ops.DefaultNoiseModel().apply(data)
    return data


def pointing(data=None, nside=64, mode="IQU", hwp=None, **detector_traits):
    """The traits `pixel_pointing` and `stokes_weights`, with a HWP if `data` has one."""
    if hwp is None:
        hwp = any("hwp_angle" in obs.shared for obs in data.obs)
    detector = toast.ops.PointingDetectorSimple(**detector_traits)
    return {
        "pixel_pointing": toast.ops.PixelsHealpix(detector_pointing=detector, nside=nside),
        "stokes_weights": toast.ops.StokesWeights(
            detector_pointing=detector, mode=mode, hwp_angle="hwp_angle" if hwp else None
        ),
    }


def expand(data, operators):
    """TOAST's pixels and weights, as `[(obs, {detector: (pixels, weights)})]`. None are kept."""
    for operator in operators.values():
        operator.apply(data)
    result = []
    for obs in data.obs:
        pixels, weights = obs.detdata["pixels"], obs.detdata["weights"]
        result.append((obs, {d: (pixels[d].copy(), weights[d].copy()) for d in pixels.detectors}))
    toast.ops.Delete(detdata=["pixels", "weights", "quats"]).apply(data)
    return result


def random_sky(nside=64, intensity=1e-4, polarization=1e-5, seed=1):
    """I, Q and U in K, `[pixel, stokes]`."""
    scale = [intensity, polarization, polarization]
    return np.random.default_rng(seed).normal(size=(12 * nside**2, 3)) * scale


def add_sky(data, operators, sky):
    """Scan `sky` with operators in mode IQU."""
    for obs, detectors in expand(data, operators):
        for detector, (pixels, weights) in detectors.items():
            obs.detdata["signal"][detector] += np.sum(sky[pixels] * weights, axis=1)


def add_noise(data, realization=0, model="noise_model"):
    toast.ops.SimNoise(noise_model=model, realization=realization).apply(data)


def colored_noise(rng, n, rate, psd):
    """A stretch of a longer realization of `psd(freq)`, in TOAST's convention."""
    freq = np.fft.rfftfreq(4 * n, 1 / rate)
    freq[0] = freq[1]
    return np.fft.irfft(np.fft.rfft(rng.normal(size=4 * n)) * np.sqrt(psd(freq) * rate))[:n]


def add_common_mode(data, mean=20.0, knee=1.5, key="signal", seed=0):
    """An atmosphere-like signal, alike for partners and 10^6 times the noise near 30 mHz."""
    for obs in data.obs:
        plane = obs.telescope.focalplane
        for detector in obs.local_detectors:
            rng = np.random.default_rng([seed, obs.uid, *str(plane[detector]["pixel"]).encode()])
            signal = mean + colored_noise(
                rng,
                obs.n_all_samples,
                plane.sample_rate.to_value(u.Hz),
                lambda f: NET**2 * (knee / np.hypot(f, 0.01)) ** 3.5,
            )
            obs.detdata[key][detector] += signal[obs.local_index_offset :][: obs.n_local_samples]


def flag_at_random(data, n_gaps=5, longest=30, value=np.nan, seed=0):
    """Flag different stretches of each detector, and put `value` there."""
    for obs in data.obs:
        for detector in obs.local_detectors:
            rng = np.random.default_rng([seed, obs.uid, *detector.encode()])
            bad = np.zeros(obs.n_all_samples, bool)
            for first in rng.integers(0, bad.size, n_gaps):
                bad[first : first + rng.integers(1, longest + 1)] = True
            bad = bad[obs.local_index_offset :][: obs.n_local_samples]
            obs.detdata["flags"][detector][bad] |= 1
            obs.detdata["signal"][detector][bad] = value


def full_sky(product):
    """A PixelData as `[pixel, value]`, with zeros outside this rank's submaps."""
    dist = product.distribution
    values = np.zeros((dist.n_submap, dist.n_pix_submap, product.n_value), product.dtype)
    values[dist.local_submaps] = product.data
    return values.reshape(-1, product.n_value)[: dist.n_pix]


def run(mapmaker, data, operators=None, **traits):
    """Apply a mapmaker class and return its products, as arrays, and its report."""
    traits = {"name": "test", "output_dir": None, **(operators or pointing(data)), **traits}
    mapmaker(**traits).apply(data)
    kinds = ("map", "hits", "cov", "invcov", "rcond")
    result = {kind: full_sky(data[f"{traits['name']}_{kind}"]) for kind in kinds}
    return {**result, "seen": result["hits"][:, 0] > 0, "report": data[f"{traits['name']}_report"]}


def square(triangles):
    """Symmetric matrices from their upper triangles."""
    n = {3: 2, 6: 3}[triangles.shape[-1]]
    rows, columns = np.triu_indices(n)
    matrices = np.zeros((len(triangles), n, n))
    matrices[:, rows, columns] = matrices[:, columns, rows] = triangles
    return matrices


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))
