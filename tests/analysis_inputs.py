"""Small skies and map files for the tests of the analysis tools."""

import json

import healpy as hp
import numpy as np

from toast_pairdiff.analysis import read_theory
from toast_pairdiff.cli import main

NSIDE = 32
N_PIXELS = hp.nside2npix(NSIDE)


def patch_hits(nside=NSIDE):
    """An uneven patch across longitude zero."""
    lon, lat = hp.pix2ang(nside, np.arange(hp.nside2npix(nside)), lonlat=True)
    x, y = ((lon + 160) % 360 - 180) / 75, (lat + 30) / 35
    return np.rint(1000 * np.clip(1 - x**2 - y**2, 0, None)).astype(np.int64)


def random_sky(seed, nside=NSIDE):
    """I, Q and U in K, with the polarization rotated so that EB is not zero."""
    np.random.seed(seed)
    i, q, u = hp.synfast(read_theory().for_synfast(3 * nside - 1), nside, new=True)
    rotated = (q + 1j * u) * np.exp(0.4j)
    return np.array([i, rotated.real, rotated.imag])


def write_fits(path, values, nest=False, header=(), **options):
    values = hp.reorder(values, r2n=True) if nest else values
    options.setdefault("column_units", "K")
    hp.write_map(path, values, nest=nest, extra_header=header, dtype=np.float64, **options)
    return path


def write_report(path, **changes):
    freq = np.geomspace(0.01, 18, 30)
    fit = {"observation": "scan", "stream": "p0", "net_k_rts": 2e-4, "fknee_hz": 0.05, "alpha": 1}
    spectrum = {"freq_hz": freq.tolist(), "psd_k2_s": (4e-8 * (1 + 0.05 / freq)).tolist()}
    report = {
        "format": "toast_pairdiff.report",
        "version": 1,
        "name": "pd",
        "converged": True,
        "iterations": 3,
        "tolerance": 1e-6,
        "residuals": [1e-2, 1e-4, 1e-7],
        "noise_fits": [{**fit, "spectrum": spectrum}, fit],
        **changes,
    }
    path.write_text(json.dumps(report))
    return report


def command(*words):
    return main([str(word) for word in words])


def refusal(capsys, *words):
    """The one line with which a command refuses its input."""
    capsys.readouterr()
    assert command(*words) == 1
    (line,) = capsys.readouterr().err.splitlines()
    return line
