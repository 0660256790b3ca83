"""Make the table of theory spectra that ships in toast_pairdiff/analysis, with CAMB.

pip install ".[camb]"
python workflows/make_theory_spectra.py --out toast_pairdiff/analysis/theory_spectra.ecsv
"""

import argparse

import camb
import numpy as np
from astropy import units as u
from astropy.table import Table

COSMOLOGY = {
    "H0": 67.01904,
    "ombh2": 0.02216571,
    "omch2": 0.1202944,
    "omnuh2_active": 6.451439e-4,
    "tau": 0.06018107,
    "As": 2.119631e-9,
    "ns": 0.9636852,
}
# CAMB ties the tensor tilt to r. The forecast is for r near 0, so the template for r = 1 is scaled
# up from a small r, whose tilt is negligible.
TEMPLATE_R = 0.01


def theory_table(ell_max: int) -> Table:
    """Lensed scalar spectra and the tensor BB template, as C_ell in uK^2."""
    parameters = camb.set_params(
        **COSMOLOGY,
        mnu=None,
        r=TEMPLATE_R,
        WantTensors=True,
        lmax=ell_max + 500,
        lens_potential_accuracy=4,
        max_l_tensor=ell_max + 500,
        max_eta_k_tensor=4 * ell_max,
    )
    spectra = camb.get_results(parameters).get_cmb_power_spectra(
        lmax=ell_max, CMB_unit="muK", raw_cl=True
    )
    tt, ee, bb, te = spectra["lensed_scalar"][2:].T
    columns = {
        "TT": tt,
        "EE": ee,
        "TE": te,
        "BB_lensing": bb,
        "BB_tensor": spectra["tensor"][2:, 2] / TEMPLATE_R,
    }
    table = Table({"ell": np.arange(2, ell_max + 1)})
    for name, values in columns.items():
        # ECSV writes every digit that it is given; five keep the file small.
        table[name] = [float(f"{value:.4e}") for value in values] * u.uK**2
    table.meta = {
        "format": "toast_pairdiff.theory",
        "version": 1,
        "camb": camb.__version__,
        "cosmology": COSMOLOGY,
    }
    return table


def main() -> None:
    parser = argparse.ArgumentParser(description="Make the table of theory spectra with CAMB.")
    parser.add_argument("--out", required=True, help="ECSV file to write")
    parser.add_argument("--ell-max", type=int, default=2000)
    args = parser.parse_args()
    theory_table(args.ell_max).write(args.out, format="ascii.ecsv", overwrite=True)


if __name__ == "__main__":
    main()
