"""Pair finding on every kind of focal plane table."""

import numpy as np
import pytest
from astropy import units as u
from astropy.table import MaskedColumn, QTable, vstack
from focalplanes import KINDS, X_AXIS, Z_AXIS, disturb, focalplane_table, hexagon, so_real
from hypothesis import given, settings
from hypothesis import strategies as st
from toast import qarray as qa
from toast.instrument_coords import xieta_to_quat
from toast.instrument_sim import fake_boresight_focalplane, fake_rhombihex_focalplane

from toast_pairdiff.pairs import (
    PairLimits,
    band_labels,
    find_pairs,
    merge_band_labels,
    pair_frame,
)

seeded = settings(max_examples=15)
seeds = st.integers(0, 2**32 - 1)


def couples(pairing):
    return {(pair.a, pair.b) for pair in pairing.pairs}


@pytest.mark.parametrize("kind", KINDS)
@seeded
@given(seed=seeds, lost=st.sampled_from([0.0, 0.2, 0.6]))
def test_survivors_pair_correctly_in_any_order(kind, seed, lost):
    table, truth = focalplane_table(kind)
    rng = np.random.default_rng(seed)
    table = table[rng.random(len(table)) >= lost]
    names = set(table["name"])
    pairing = find_pairs(table[rng.permutation(len(table))])
    assert couples(pairing) == {pair for pair in truth if set(pair) <= names}
    assert set(pairing.unpaired) == names - {name for pair in couples(pairing) for name in pair}
    assert all(pairing.unpaired.values())
    assert pairing == find_pairs(table)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("pixel", ["absent", "one per detector", "the same for all"])
def test_geometry_pairs_when_the_pixel_column_does_not(kind, pixel):
    table, truth = focalplane_table(kind)
    table.remove_column("pixel")
    if pixel != "absent":
        table["pixel"] = np.arange(len(table)) * (pixel == "one per detector")
    assert couples(find_pairs(table[::-1])) == truth


@pytest.mark.parametrize("kind", KINDS)
def test_bytes_columns_are_read_as_text(kind):
    table, _ = focalplane_table(kind)
    expected = find_pairs(table)
    table.convert_unicode_to_bytestring()
    assert find_pairs(table) == expected


def test_other_fake_focalplanes():
    for focalplane in (fake_rhombihex_focalplane(), fake_boresight_focalplane(n_pix=5)):
        pairing = find_pairs(focalplane.detector_data)
        assert 2 * len(pairing.pairs) == focalplane.n_detectors
        assert all(pair.a.replace("A", "B") == pair.b for pair in pairing.pairs)


@pytest.mark.parametrize("sep", [":", "__", "."])
def test_dark_and_unmatched_detectors_are_reported_and_not_usable(sep):
    table, truth = so_real(sep)
    dark, unmatched, lost, widowed = table["name"][-4:]
    pairing = find_pairs(table)
    assert couples(pairing) == truth
    assert "DARK" in pairing.unpaired[dark]
    assert "not matched" in pairing.unpaired[unmatched]
    assert pairing.unpaired[lost] == "no valid pointing"
    assert pairing.usable_singles == [widowed]


def test_pixels_of_different_wafers_are_told_apart_without_a_wafer_column():
    table, truth = focalplane_table("so_real")
    table.remove_column("det_info:stream_id")
    assert couples(find_pairs(table)) == truth


@pytest.mark.parametrize("column", ["quat", "gamma", "pol_leakage"])
def test_nan_properties_cut_only_their_pair(column):
    table = hexagon()
    table[column][2] *= np.nan
    pairing = find_pairs(table)
    assert set(pairing.unpaired) == {"D1A-150", "D1B-150"}
    assert pairing.usable_singles == ["D1B-150"]


@pytest.mark.parametrize("column", ["pixel", "band", "quat"])
def test_masked_values_never_match_each_other(column):
    table, truth = focalplane_table("cmb_s4")
    table[column] = MaskedColumn(table[column])
    table[column].mask[:2] = True
    pairing = find_pairs(table)
    assert couples(pairing) == truth - {tuple(table["name"][:2])}
    assert set(pairing.unpaired) == set(table["name"][:2])


def test_psi_pol_and_then_the_name_decide_which_is_a():
    table = hexagon()[:2]
    table["name"] = ["z", "y"]
    assert couples(find_pairs(table)) == {("z", "y")}
    table.remove_column("psi_pol")
    assert couples(find_pairs(table)) == couples(find_pairs(table[::-1])) == {("y", "z")}


@pytest.mark.parametrize(
    ("within", "beyond", "trait", "wider"),
    [
        ({"turn_deg": 20}, {"turn_deg": -21}, "max_angle_error", {"max_angle_error_rad": 0.4}),
        ({"shift_arcmin": 2}, {"shift_arcmin": 2.1}, "max_separation", {"max_separation_rad": 0.1}),
        ({"leakage": 0.17}, {"leakage": 0.18}, "max_efficiency", {"max_efficiency_mismatch": 0.5}),
    ],
)
def test_pairs_beyond_a_limit_are_cut_with_its_name(within, beyond, trait, wider):
    table = hexagon()
    disturb(table, "D1B-150", **within)
    disturb(table, "D2B-150", **beyond)
    pairing = find_pairs(table)
    assert list(pairing.unpaired) == pairing.usable_singles == ["D2A-150", "D2B-150"]
    assert trait in pairing.unpaired["D2A-150"]
    assert not find_pairs(table, limits=PairLimits(**wider)).unpaired


@pytest.mark.parametrize(
    "limits",
    [{"max_separation_rad": -1}, {"max_angle_error_rad": 2}, {"max_efficiency_mismatch": np.nan}],
)
def test_senseless_limits_are_refused(limits):
    with pytest.raises(ValueError, match="max_"):
        PairLimits(**limits)


def test_unpolarized_partners_are_cut():
    table = hexagon()
    table["pol_leakage"][:2] = 1
    assert find_pairs(table).unpaired["D0A-150"] == "partners are not polarized"


@pytest.mark.parametrize("drop", [["band", "bandcenter"], ["band", "bandcenter", "pixel"]])
def test_an_ambiguous_table_lists_the_detectors_and_pair_keys_resolves_it(drop):
    table, truth = focalplane_table("cmb_s4")
    table["horn"], table["filter"] = table["pixel"], table["band"]
    table.remove_columns(drop)
    for keys in ([], ["horn"]):
        with pytest.raises(ValueError, match="ambiguous.*pair_keys") as error:
            find_pairs(table, keys)
        assert all(name in str(error.value) for name in table["name"][:4])
    assert couples(find_pairs(table, ["horn", "filter"])) == truth


def test_pair_keys_cannot_pair_across_bands_or_pixels():
    table, _ = focalplane_table("cmb_s4")
    table = table[[0, 3, 4, 9]]
    table["mine"] = [0, 0, 1, 1]
    reasons = list(find_pairs(table, ["mine"]).unpaired.values())
    assert ["different bands" in reason for reason in reasons] == [True, True, False, False]
    assert "apart" in reasons[2]


def test_bad_tables_name_the_cause():
    with pytest.raises(ValueError, match="pair_keys names 'pixle'"):
        find_pairs(hexagon(), ["pixle"])
    with pytest.raises(ValueError, match="more than once: D0A-150"):
        find_pairs(vstack([hexagon(), hexagon()[:1]]))
    with pytest.raises(ValueError, match="no 'quat' column"):
        find_pairs(hexagon()["name", "pixel"])


def test_a_table_without_pairs_is_not_an_error():
    assert find_pairs(hexagon()[:0]).pairs == []
    assert len(find_pairs(hexagon()[::2]).usable_singles) == 7
    table = hexagon()
    table["quat"] = np.full((14, 4), np.nan)
    assert len(find_pairs(table).unpaired) == 14


def test_neighbours_on_a_large_telescope_are_not_taken_for_partners():
    """20,000 detectors, with pixels closer than max_separation and only geometry to go by."""
    row, column, b = (axis.ravel() for axis in np.indices((100, 100, 2)))
    pitch = np.radians(1.6 / 60)
    table = QTable(
        {
            "name": [f"{r}_{c}_{p}" for r, c, p in zip(row, column, b, strict=True)],
            "quat": xieta_to_quat(pitch * (row + 1), pitch * column, np.pi / 2 * b),
            "fwhm": np.full(len(b), 1.4) * u.arcmin,
        }
    )
    pairing = find_pairs(table[2:][np.arange(len(table) - 2) != 1])
    assert len(pairing.pairs) == 9998
    assert all(pair.a[:-1] == pair.b[:-1] for pair in pairing.pairs)


@pytest.mark.parametrize("renamed", [False, True])
def test_scattered_band_centres_are_one_band(renamed):
    table = vstack([hexagon(19, ghz, bandcenter_sigma=0.02 * u.GHz) for ghz in (90, 150)])  # 2%
    if renamed:
        table["name"] = [f"det{index}" for index in range(len(table))]
    labels = list(band_labels(table).values())
    assert labels == 38 * [labels[0]] + 38 * [labels[-1]]
    assert [float(labels[i].removesuffix("GHz")) for i in (0, -1)] == pytest.approx([90, 150], 0.02)
    assert len(find_pairs(table).pairs) == 38


def test_band_centres_overrule_stale_names():
    table = hexagon()
    table["bandcenter"] = 220e3 * u.MHz
    assert set(band_labels(table).values()) == {"220GHz"}


def test_labels_of_one_band_merge_across_focal_planes():
    merged = merge_band_labels(["150GHz", "149GHz", "166GHz", "f150", ""])
    assert merged == {
        "150GHz": "149GHz",
        "149GHz": "149GHz",
        "166GHz": "166GHz",
        "f150": "f150",
        "": "",
    }


@seeded
@given(seed=seeds, tilt=st.floats(0, 0.1), angle=st.floats(-3.1, 3.1))
def test_pair_frame_is_midway_and_carries_both_axes(seed, tilt, angle):
    rng = np.random.default_rng(seed)
    middle = qa.norm(rng.normal(size=4))
    heading = rng.uniform(0, 2 * np.pi)
    axis = np.array([np.cos(heading), np.sin(heading), 0])
    quat_a = qa.mult(middle, qa.rotation(axis, -tilt))
    quat_b = qa.mult(qa.mult(middle, qa.rotation(axis, tilt)), qa.rotation(Z_AXIS, angle))
    frame, delta = pair_frame(quat_a, rng.choice([-1, 1]) * quat_b)
    assert delta == pytest.approx(angle, abs=1e-12)
    for vector in (X_AXIS, Z_AXIS):
        np.testing.assert_allclose(qa.rotate(frame, vector), qa.rotate(middle, vector), atol=1e-12)
