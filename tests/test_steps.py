"""The package's public names, and the steps inside a workflow of sotodlib's."""

import argparse
import subprocess
import sys

import healpy as hp
import numpy as np
import pytest
import sotodlib.toast.workflows as so_steps
import toast
import toast.ops
from astropy import units as u
from workflow_cases import CONFIGS

import toast_pairdiff as pairdiff
from toast_pairdiff.simulation import ObserveSchedule, ScanCMB, cmb_map

STEPS = (
    *("perturb_noise", "gain_mismatch", "calibrate_pairs", "fit_noise", "symmetric_weights"),
    *("mapmaker_pd", "mapmaker_dw", "mapmaker_joint", "pair_difference"),
)


def setup(out_dir, options):
    parser = argparse.ArgumentParser()
    parser.add_argument("--out_dir", default=str(out_dir))
    parser.add_argument("--realization", type=int)
    operators, templates = [], []
    so_steps.setup_pointing(operators)
    for step in STEPS:
        getattr(pairdiff, f"setup_{step}")(operators)
    pairdiff.setup_pair_templates(templates)
    job, _, otherargs, runargs = so_steps.setup_job(parser, operators, templates, opts=options)
    return job, otherargs, runargs


def test_analysis_imports_neither_toast_nor_mpi():
    code = (
        "import sys, toast_pairdiff.analysis; from toast_pairdiff import cli, textfiles;"
        "sys.exit('toast' in sys.modules or 'mpi4py.MPI' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_every_operator_has_a_step(tmp_path):
    job, _, _ = setup(tmp_path, {})
    in_job = {type(item) for item in [*vars(job.operators).values(), *vars(job.templates).values()]}
    assert {getattr(pairdiff, name) for name in pairdiff.__all__ if name[0].isupper()} <= in_job
    assert "mapmaker_pd" in dir(pairdiff) and not hasattr(pairdiff, "mapmaker")


def test_all_steps_in_a_sotodlib_workflow(tmp_path):
    options = {"pixels_healpix_radec.enable": True, "pixels_healpix_radec.nside": 16}
    options |= {f"{step.removeprefix('mapmaker_')}.enable": True for step in STEPS}
    options |= {"realization": 5, "polynomial_template.enable": True}
    options |= {"gain_mismatch.dispersion": 0.0, "dw.noise_model": "noise_model"}
    job, otherargs, runargs = setup(tmp_path, options)
    data = toast.Data()
    ObserveSchedule(
        schedule_file=str(CONFIGS / "schedule_1day.txt"),
        scans=[0],
        max_scan_length=200 * u.s,
        so_wafers="w25",
        so_thin=96,
    ).apply(data)
    with pytest.raises(ValueError, match="select_pointing"):
        pairdiff.mapmaker_pd(job, otherargs, runargs, data)
    so_steps.select_pointing(job, otherargs, runargs, data)
    data.obs[0].telescope.focalplane.detector_data["psd_net"] *= 1e-4
    toast.ops.DefaultNoiseModel().apply(data)
    ScanCMB(pixel_pointing=job.pixels_final, stokes_weights=job.weights_final).apply(data)
    toast.ops.SimNoise().apply(data)

    for step in STEPS:
        getattr(pairdiff, step)(job, otherargs, runargs, data)

    assert job.operators.perturb_noise.realization == job.operators.gain_mismatch.realization == 5
    assert [template.name for template in job.operators.pd.templates] == ["polynomial_template"]
    assert len(data.obs[0].local_detectors) == 5
    for name in ("pd", "dw", "joint"):
        found = hp.read_map(tmp_path / f"{name}_map.fits", field=None, nest=True)[-2:]
        seen = found[0] != 0
        assert np.std(found[:, seen] - cmb_map(16)[1:, seen]) < 0.3 * np.std(found[:, seen])
