"""Focal plane tables as five kinds of instrument write them, each with its true pairs."""

import functools
import itertools

import numpy as np
from astropy import units as u
from astropy.table import QTable, vstack
from toast import qarray as qa
from toast.instrument_coords import xieta_to_quat
from toast.instrument_sim import fake_hexagon_focalplane

X_AXIS, Y_AXIS, Z_AXIS = np.eye(3)


def disturb(table, name, turn_deg=0.0, shift_arcmin=0.0, leakage=None):
    """Turn a detector's antenna, move its line of sight or change its cross-polar response."""
    row = list(table["name"]).index(name)
    quat = qa.mult(table["quat"][row], qa.rotation(Y_AXIS, np.radians(shift_arcmin / 60)))
    table["quat"][row] = qa.mult(quat, qa.rotation(Z_AXIS, np.radians(turn_deg)))
    table["gamma"][row] += turn_deg * u.deg
    if leakage is not None:
        table["pol_leakage"][row] = leakage
        table.remove_columns({"pol_efficiency"} & set(table.colnames))


def hexagon(n_pix=7, ghz=150, **options):
    return fake_hexagon_focalplane(n_pix=n_pix, bandcenter=ghz * u.GHz, **options).detector_data


def toast_fake():
    table = vstack([hexagon(ghz=ghz, bandcenter_sigma=2 * u.GHz) for ghz in (90, 150)])
    return table, {(f"D{p}A-{ghz}", f"D{p}B-{ghz}") for p in range(7) for ghz in (90, 150)}


def so_simulated():
    from sotodlib.toast.instrument import SOFocalplane

    table = SOFocalplane(telescope="SAT1", wafer_slots="w25,w26", thinfp=32).detector_data
    return table, {(name, name[:-1] + "B") for name in table["name"] if name.endswith("A")}


def _grid(bands, pols="AB"):
    """Two wafers of five multichroic pixels: (wafer, pixel, band, pol, xi, eta, gamma)."""
    for wafer, pixel, band, (index, pol) in itertools.product(
        range(2), range(5), bands, enumerate(pols)
    ):
        gamma = np.radians(45 * pixel + 15 * wafer + 90 * index)
        yield wafer, pixel, band, pol, 0.01 * (pixel + 1), 0.03 * (wafer + 1), gamma


def _assemble(rows):
    """The table and its pairs, from rows in which each B follows its A."""
    names = [row["name"] for row in rows]
    return QTable(rows=rows), set(zip(names[::2], names[1::2], strict=True))


def so_real(sep=":"):
    channels = iter(np.random.default_rng(1).permutation(500))

    def row(wafer, pixel, band, pol, xi, eta, gamma, kind="OPTC"):
        return {
            "name": f"sch_ufm_mv{wafer}_1700000000_3_{next(channels):03d}",
            "quat": xieta_to_quat(xi, eta, gamma),
            "gamma": gamma * u.rad,
            "pixel": f"Ar00c{pixel:02d}",
            "band": band,
            f"det_info{sep}stream_id": f"ufm_mv{wafer}",
            f"det_info{sep}wafer{sep}pol": pol,
            f"det_info{sep}wafer{sep}type": kind,
            f"focal_plane{sep}xi": xi,
            f"focal_plane{sep}eta": eta,
            f"focal_plane{sep}gamma": gamma,
        }

    table, pairs = _assemble([row(*values) for values in _grid(["f090", "f150"])])
    table.add_row(row(0, 1, "f090", "D", 0.02, 0.03, 0.0, "DARK"))  # In a pair's pixel.
    table.add_row(row(0, 2, "f090", "X", 0.0, 0.0, 0.0, "NC"))
    table.add_row(row(1, 9, "f150", "A", 0.0, 0.0, 0.0))  # LoadContext zeroes NaN pointing.
    table.add_row(row(1, 9, "f150", "B", 0.1, 0.1, 1.0))
    return table, pairs


def cmb_s4():
    return _assemble(
        [
            {
                "name": f"{wafer:02d}_{pixel:03d}_{band}_{pol}",
                "quat": xieta_to_quat(xi, eta, gamma),
                "gamma": gamma * u.rad,
                "pixel": f"{wafer:02d}_{pixel:03d}",
                "band": band,
                "pol": pol,
                "bandcenter": int(band[-3:]) * u.GHz,
            }
            for wafer, pixel, band, pol, xi, eta, gamma in _grid(["SAT_f145", "SAT_f155"])
        ]
    )


def litebird():
    return _assemble(
        [
            {
                "name": f"000_{wafer:03d}_{pixel:03d}_QA_{band:03d}_{pol}",
                "quat": xieta_to_quat(xi, eta, gamma),
                "gamma": 0 * u.rad,
                "psi_pol": 0 * u.rad,
                "wafer": f"L{wafer:02d}",
                "pixel": pixel,
                "pol": pol,
            }
            for wafer, pixel, band, pol, xi, eta, gamma in _grid([40, 60, 78], "TB")
        ]
    )


KINDS = {kind.__name__: kind for kind in (toast_fake, so_simulated, so_real, cmb_s4, litebird)}


@functools.cache
def _built(kind):
    return KINDS[kind]()


def focalplane_table(kind):
    """A fresh copy of a table, and its true (A, B) pairs."""
    table, pairs = _built(kind)
    return table.copy(), pairs
