"""`toast-pairdiff pairs` on files that TOAST writes."""

import h5py
import matplotlib.image
import numpy as np
import pytest
import simulate
import toast
from astropy import units as u
from focalplanes import disturb, focalplane_table
from toast.io.observation_hdf_save import save_instrument_file

from toast_pairdiff.cli import main
from toast_pairdiff.ops import PairDifference
from toast_pairdiff.pairs import find_pairs
from toast_pairdiff.pairs.drawing import pairing_figure


def output(capsys, *words, status=0):
    assert main(["pairs", *map(str, words)]) == status
    captured = capsys.readouterr()
    return [" ".join(line.split()) for line in (captured.out + captured.err).splitlines()]


def test_a_telescope_file_is_listed_and_drawn(tmp_path, capsys):
    table, truth = focalplane_table("so_real")
    turned = tuple(table["name"][:2])
    disturb(table, turned[0], turn_deg=30)
    plane = toast.Focalplane(table, sample_rate=1 * u.Hz)
    path, picture = tmp_path / "telescope.h5", tmp_path / "new" / "pairs.png"
    telescope = toast.Telescope("SO", focalplane=plane, site=toast.SpaceSite("L2"))
    save_instrument_file(f"{path}:/SAT", telescope, None)

    lines = output(capsys, path, "--plot", picture)
    listed = {tuple(line.split()[1:]) for line in lines if line.startswith(("f090", "f150"))}
    assert listed == truth - {turned}
    assert f"{turned[1]} partners are 30 deg from orthogonal (max_angle_error is 20 deg)" in lines
    assert {"19 pairs", "6 unpaired detectors", "1 no valid pointing"} <= set(lines)
    assert np.ptp(matplotlib.image.imread(picture)) > 0
    assert output(capsys, f"{path}:/SAT", "--summary", "--max-angle-error", 31)[0] == "20 pairs"
    assert "ambiguous" in output(capsys, path, "--pair-keys", "pixel", status=1)[0]


def test_bars_are_drawn_at_toasts_xi_and_eta():
    table = focalplane_table("so_real")[0][:-4]
    axes = pairing_figure(table, find_pairs(table), "$title").axes[0]
    rows = table[table["band"] == "f090"]
    expected = np.degrees([rows["focal_plane:xi"], rows["focal_plane:eta"]]).T
    np.testing.assert_allclose(np.mean(axes.collections[0].get_segments(), axis=1), expected)


def test_saved_observations_show_their_flags_and_cuts(tmp_path, capsys):
    data = simulate.observe(minutes=(1,))
    data.obs[0].update_local_detector_flags({"D2A-150": 2})
    name = f"{data.obs[0].name}.h5"
    toast.ops.SaveHDF5(volume=str(tmp_path / "raw")).apply(data)
    PairDifference(keep_sum=True).apply(data)
    toast.ops.SaveHDF5(volume=str(tmp_path / "differenced")).apply(data)
    raw, differenced = (next((tmp_path / kind).rglob(name)) for kind in ("raw", "differenced"))
    assert {"6 pairs", "D2B-150 its partner is flagged"} <= set(output(capsys, raw))
    assert "7 pairs" in output(capsys, raw, "--pair-mask", 1)
    lines = output(capsys, differenced)
    assert {"6 pairs", "150GHz D1A-150 D1B-150", "2 unpaired detectors"} <= set(lines)


@pytest.mark.parametrize(
    ("name", "cause"),
    [("absent.h5", "No such file"), ("text.h5", "not an HDF5"), ("empty.h5", "no TOAST focal")],
)
def test_wrong_files_give_one_line(name, cause, tmp_path, capsys):
    (tmp_path / "text.h5").write_text("name quat")
    h5py.File(tmp_path / "empty.h5", "w").close()
    [line] = output(capsys, tmp_path / name, status=1)
    assert cause in line and name in line
