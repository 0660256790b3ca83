"""The demo command."""

import healpy as hp
import numpy as np
from launch import mpiexec
from matplotlib.image import imread

from toast_pairdiff import cli


def test_the_quick_demo_recovers_the_sky_where_binning_does_not(tmp_path):
    out = tmp_path / "new folder"
    result = mpiexec(2, "-m", "toast_pairdiff.cli", "demo", "--quick", "--out", out)
    assert result.stdout.count("demo.png") == 1
    sky, solved, binned, hits = (
        np.atleast_2d(hp.read_map(out / f"{name}.fits", field=None))
        for name in ("input_map", "pd_map", "binned_map", "pd_hits")
    )
    deep = hits[0] > 0.1 * hits.max()
    rms = np.std(sky[1:, deep])
    assert np.std(solved[:, deep] - sky[1:, deep]) < 0.3 * rms
    assert np.std(binned[1:, deep] - sky[1:, deep]) > 100 * rms
    assert imread(out / "demo.png")[..., :3].std() > 0.1


def test_an_unusable_output_folder_is_one_line(tmp_path, capsys):
    (tmp_path / "file").touch()
    assert cli.main(["demo", "--out", str(tmp_path / "file")]) == 1
    assert capsys.readouterr().err == f"toast-pairdiff demo: error: {tmp_path}/file: File exists\n"
