"""Our pointing kernels against healpy, NumPy and TOAST's operators."""

import healpy
import numpy as np
import pytest
import simulate
import toast
from astropy import units as u
from toast import qarray

from toast_pairdiff import DWMapMaker, PDMapMaker
from toast_pairdiff.solver.coverage import invert
from toast_pairdiff.solver.pointing import Boresight
from toast_pairdiff.solver.response import Response
from toast_pairdiff.timeline import GoodRuns


@pytest.mark.parametrize("nside", [1, 2, 64, 512, 8192])
def test_pixels_are_healpys_over_the_whole_sphere(nside):
    rng = np.random.default_rng(nside)
    quats = rng.normal(size=(300_000, 4))
    quats[:1000, :2] *= 1e-4  # near the poles
    quats[1000:2000, 2:] *= 1e-4
    quats /= np.linalg.norm(quats, axis=1)[:, None]
    runs = GoodRuns.from_mask(np.ones(len(quats), bool))
    pixel, _ = Boresight.from_samples(quats, None).expand([0, 0, 0, 1], runs, nside, False)
    expected = healpy.vec2pix(nside, *qarray.rotate(quats, [0.0, 0, 1]).T, nest=True)
    assert np.array_equal(pixel, expected)


@pytest.mark.parametrize("n_stokes", [2, 3])
@pytest.mark.parametrize("constant", [True, False])
def test_projection_kernels_match_numpy(n_stokes, constant):
    rng = np.random.default_rng(0)
    n = 1500
    pixel = (np.cumsum(rng.random(n) < 0.3) % 40).astype(np.int32)
    weights = np.exp(1j * rng.uniform(0, 7, n)) * (0.9 if constant else rng.uniform(0.5, 1, n))
    weights[:4] = np.abs(weights[:4]) * np.array([1, 1j, -1, -1j])
    response = Response.from_weights(0.7, weights)
    rows = np.column_stack([np.full(n, 0.7), weights.real, weights.imag])[:, -n_stokes:]
    sky, samples = rng.normal(size=(40, n_stokes)), np.empty(n)
    precision = 1e-8 if constant else 3e-7

    response.sky_to_samples(sky, pixel, samples)
    assert samples == pytest.approx(np.sum(sky[pixel] * rows, axis=1), abs=precision)
    binned, expected = np.zeros((2, 40, n_stokes))
    response.add_to_sky(samples, pixel, binned)
    np.add.at(expected, pixel, rows * samples[:, None])
    assert binned == pytest.approx(expected, abs=30 * precision)

    triangles, squares = np.zeros((40, 3 * n_stokes - 3)), np.zeros((40, n_stokes, n_stokes))
    response.add_outer_products(2.0, pixel, triangles)
    np.add.at(squares, pixel, 2 * rows[:, :, None] * rows[:, None, :])
    assert simulate.square(triangles) == pytest.approx(squares, abs=30 * precision)
    inverses, rcond = invert(triangles)
    assert simulate.square(inverses) == pytest.approx(np.linalg.inv(squares), abs=precision)
    assert rcond == pytest.approx(1 / np.linalg.cond(squares), rel=1e-6)


class SubclassedWeights(toast.ops.StokesWeights):
    pass


def operators(data, variant, weights_class=toast.ops.StokesWeights, mode="IQU"):
    expander = toast.ops.PointingDetectorSimple(**variant.get("detector", {}))
    pixels = toast.ops.PixelsHealpix(
        detector_pointing=expander, nside=128, **variant.get("pixels", {})
    )
    traits = {"hwp_angle": "hwp_angle", **variant.get("weights", {})}
    weights = weights_class(detector_pointing=expander, mode=mode, **traits)
    return {"pixel_pointing": pixels, "stokes_weights": weights}


VARIANTS = {
    "hwp": {},
    "no hwp": {"weights": {"hwp_angle": None}},
    "iau": {"weights": {"IAU": True}},
    "iau, no hwp": {"weights": {"IAU": True, "hwp_angle": None}},
    "calibration": {"weights": {"cal": "cal"}},
    "galactic": {"detector": {"coord_in": "C", "coord_out": "G"}},
    "ecliptic": {"detector": {"coord_in": "C", "coord_out": "E"}},
    "from galactic": {"detector": {"coord_in": "G", "coord_out": "E"}},
    "horizon": {"detector": {"boresight": "boresight_azel"}},
    "ring": {"pixels": {"nest": False}},
    "pixel view": {"pixels": {"view": "scan_leftright"}},
    "weight view": {"weights": {"view": "scan_rightleft"}},
    "pointing flags": {"detector": {"shared_flag_mask": 64}},
}


@pytest.fixture(scope="module")
def imperfect():
    """Partners that differ in angle, leakage and calibration."""
    rng, plane = np.random.default_rng(4), simulate.focalplane()
    table = plane.detector_data
    turns = rng.normal(0, 0.03, len(table))
    table["quat"] = qarray.mult(np.array(table["quat"]), qarray.rotation([0.0, 0, 1], turns))
    table["gamma"] += turns * u.rad
    table["pol_leakage"] = rng.uniform(0, 0.1, len(table))
    data = simulate.observe(plane, (2, 2), hwp_rpm=120.0)
    for obs in data.obs:
        obs["cal"] = {name: rng.uniform(0.8, 1.2) for name in obs.local_detectors}
        flags = obs.shared["flags"].data.copy()
        flags[500:600] |= 64
        obs.shared["flags"].set(flags, offset=(0,), fromrank=0)
    return data


@pytest.mark.parametrize("name", VARIANTS)
def test_fused_path_equals_toasts_operators(imperfect, name):
    data, sky = imperfect, simulate.random_sky(128)
    for obs in data.obs:
        obs.detdata["signal"].data[:] = 0
    simulate.add_sky(data, operators(data, VARIANTS[name]), sky)
    for mapmaker, mode in ((PDMapMaker, "QU"), (DWMapMaker, "IQU")):
        fused, general = (
            simulate.run(
                mapmaker,
                data,
                operators(data, VARIANTS[name], kind, mode),
                noise_model="noise_model",
                tolerance=1e-10,
            )
            for kind in (toast.ops.StokesWeights, SubclassedWeights)
        )
        assert fused["report"]["pointing_path"] == ["fused"]
        assert general["report"]["pointing_path"] == ["general"]
        seen = fused["seen"]
        assert seen.sum() > 20
        assert np.array_equal(fused["hits"], general["hits"])
        assert np.abs(fused["invcov"] - general["invcov"]).max() < 1e-7 * fused["invcov"].max()
        for result in (fused, general):
            assert simulate.rms(result["map"][seen] - sky[seen, -len(mode) :]) < 1e-10


def test_cached_pointing_is_used_and_left_in_place():
    data = simulate.observe(minutes=(2,), hwp_rpm=120.0)
    pointing = simulate.pointing(data)
    for operator in pointing.values():
        operator.apply(data)
    obs = data.obs[0]
    obs.detdata["pixels"].data[:] = 7
    obs.detdata["signal"].data[:] = obs.detdata["weights"].data @ [1.0, 2.0, 3.0]
    keys = set(obs.detdata.keys())
    result = simulate.run(PDMapMaker, data, pointing, noise_model="noise_model", tolerance=1e-10)
    assert result["report"]["pointing_path"] == ["general"]
    assert np.flatnonzero(result["seen"]).tolist() == [7]
    assert result["map"][7] == pytest.approx([2.0, 3.0], rel=1e-6)
    assert set(obs.detdata.keys()) == keys
    assert np.all(obs.detdata["pixels"].data == 7)


def test_hwp_deflection_takes_the_general_path():
    data, sky = simulate.observe(minutes=(2,), hwp_rpm=120.0), simulate.random_sky()
    pointing = simulate.pointing(data, hwp_deflection_radius=20 * u.arcmin)
    simulate.add_sky(data, pointing, sky)
    result = simulate.run(PDMapMaker, data, pointing, noise_model="noise_model", tolerance=1e-9)
    assert result["report"]["pointing_path"] == ["general"]
    assert simulate.rms((result["map"] - sky[:, 1:])[result["seen"]]) < 1e-10
