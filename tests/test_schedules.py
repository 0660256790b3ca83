"""Reading schedules, against TOAST's own reader, and as people edit them."""

import subprocess
from pathlib import Path

import pytest
from launch import environment
from toast.schedule import GroundSchedule
from toast.schedule_sim_ground import run_scheduler

from toast_pairdiff.simulation import read_schedule, select_scans

CONFIGS = Path(__file__).parents[1] / "configs"
ONE_DAY = CONFIGS / "schedule_1day.txt"
TEXT = ONE_DAY.read_text()


def facts(schedule):
    site = [str(getattr(schedule, key)) for key in GroundSchedule.META_KEYS]
    scans = [
        (s.name, s.start, s.stop, s.boresight_angle, s.az_min, s.az_max, s.el)
        + (int(s.scan_indx), int(s.subscan_indx))
        for s in schedule.scans
    ]
    return site, scans


def read_with_toast(path):
    schedule = GroundSchedule()
    schedule.read(str(path))
    return schedule


@pytest.mark.parametrize(("name", "days"), [("1day", 1), ("10days", 10)])
def test_shipped_schedules_have_the_papers_elevations_and_scan_lengths(name, days):
    path = CONFIGS / f"schedule_{name}.txt"
    schedule = read_schedule(path)
    assert facts(schedule) == facts(read_with_toast(path))
    assert {scan.el.value for scan in schedule.scans} == {50, 55, 60}
    assert max((scan.stop - scan.start).total_seconds() for scan in schedule.scans) < 3600
    assert len({scan.start.month for scan in schedule.scans}) == days


def test_the_shipped_command_makes_the_one_day_schedule(tmp_path):
    script = (CONFIGS / "make_schedules.sh").read_text().split("# The first day")[0]
    subprocess.run(["bash", "-c", script, "-", tmp_path], env=environment(), check=True)
    assert facts(read_schedule(tmp_path / ONE_DAY.name)) == facts(read_schedule(ONE_DAY))


@pytest.mark.parametrize("verbose", [[], ["--verbose-schedule"]])
@pytest.mark.parametrize("separator", [[], ["--field-separator", "|"]])
def test_every_text_format_of_the_scheduler(tmp_path, verbose, separator):
    path = tmp_path / "schedule.txt"
    span = ["--start", "2025-01-01 00:00:00", "--stop", "2025-01-01 06:00:00"]
    run_scheduler(opts=["--patch", "a,1,60,20,4", *span, "--out", str(path), *verbose, *separator])
    assert facts(read_schedule(path)) == facts(read_with_toast(path))


def test_ecsv_format(tmp_path):
    path = tmp_path / "schedule.ecsv"
    read_with_toast(ONE_DAY).write(str(path))
    assert "%ECSV" in path.read_text()
    path.write_bytes(path.read_text().replace("\n", "\r\n").encode("utf-8-sig"))
    assert facts(read_schedule(path)) == facts(read_schedule(ONE_DAY))


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.replace("\n", "\r\n").encode("utf-16"),
        TEXT.replace("  ", "\t").encode(),
        ("\n" + TEXT.replace("\n", "\n\n  \n")).encode(),
        TEXT.replace("\n", "  # checked\n   # a note\n").encode(),
    ],
    ids=["bom", "windows", "tabs", "blank lines", "comments"],
)
def test_editing_habits_change_nothing(tmp_path, content):
    (tmp_path / "edited.txt").write_bytes(content)
    assert facts(read_schedule(tmp_path / "edited.txt")) == facts(read_with_toast(ONE_DAY))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("2025-01-01 00:20:00", "01/02/2025 00:20:00", "line 4: a scan begins with two times"),
        ("218.10", "218,10", "line 4: the azimuth '218,10'"),
        ("218.10", "", "line 4: found 6 fields"),
        ("2025-01-01 00:20:00", "2025-01-02 00:20:00", "before its start"),
        ("50.00", "95.00", "elevation"),
        ("0   1", "0   0", "two scans are called south_ra000-0-0"),
        ("ATACAMA", "#", "expected site"),
        (TEXT, "", "empty"),
    ],
    ids=range(8),
)
def test_mistakes_are_named(tmp_path, old, new, message):
    (tmp_path / "bad.txt").write_text(TEXT.replace(old, new, 1))
    with pytest.raises(ValueError, match=f"bad.txt: .*{message}"):
        read_schedule(tmp_path / "bad.txt")


def test_select_scans():
    schedule = read_schedule(ONE_DAY)
    selected = select_scans(schedule, [8, 0], max_length_s=60)
    assert [scan.start for scan in selected.scans] == [schedule.scans[i].start for i in (0, 8)]
    assert {(scan.stop - scan.start).total_seconds() for scan in selected.scans} == {60}
    assert facts(schedule) == facts(read_schedule(ONE_DAY))
    for indices in ([15], [-1], [2, 2]):
        with pytest.raises(ValueError, match="distinct indices from 0 to 14"):
            select_scans(schedule, indices)
