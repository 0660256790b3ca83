"""The paper's eight figures and its table, then this project's own studies."""

from . import beyond, comparison, covariance, gain, sensitivity

STUDIES = {
    study.name: study
    for study in (
        comparison.REFERENCE_SPECTRA,
        covariance.BLOCKS,
        comparison.PD_SPECTRA,
        comparison.DW_SPECTRA,
        covariance.HIT_MAP,
        covariance.WHITE_EXCESS,
        sensitivity.NOISE_INCREASE,
        gain.GAIN_MISMATCH,
        sensitivity.SIGMA_R,
        beyond.JOINT_WEIGHTS,
        beyond.GAIN_CALIBRATION,
    )
}
