"""Ground schedules in any of TOAST's formats, read as people save and edit them.

TOAST's own reader fails on a byte-order mark or a blank line without saying where, guesses at
ambiguous dates, and accepts two scans of one name, which then get the same noise.
"""

import copy
import math
import os
import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta

from astropy import units as u
from astropy.table import QTable
from toast.schedule import GroundScan, GroundSchedule

from ..textfiles import read_text

# After the two times: where rotation, name, azimuths, elevation, pass and sub-scan are, by the
# number of fields left on a concise and on a verbose line.
_COLUMNS = {7: (0, 1, 2, 3, 4, 5, 6), 20: (2, 3, 4, 5, 6, 17, 18)}
_TIME = r"(\d{4}-\d\d-\d\d)[ T]+(\d\d?:\d\d(?::\d\d(?:\.\d+)?)?)(Z|[+-]\d\d:?\d\d)?"
_TWO_TIMES = re.compile(rf"{_TIME}[\s|]+{_TIME}[\s|]+(.*)")
_ECSV_COLUMNS = ("boresight_angle", "azmin", "azmax", "el", "scan_index", "subscan_index")


def read_schedule(path: str | os.PathLike[str]) -> GroundSchedule:
    """The schedule in a text or ECSV file of `toast_ground_schedule`.

    Raises:
        ValueError: The file is not a usable schedule; the message names the line and the cause.
    """
    text = read_text(path)
    try:
        schedule = _parse_ecsv(text) if "%ECSV" in text else _parse_text(text)
        _check_scans(schedule.scans)
    except ValueError as error:
        raise ValueError(f"schedule {path}: {error}") from None
    return schedule


def select_scans(
    schedule: GroundSchedule, indices: Sequence[int] = (), max_length_s: float | None = None
) -> GroundSchedule:
    """A copy with only the scans at `indices` (all if empty), each cut to `max_length_s`."""
    count = len(schedule.scans)
    if any(not 0 <= index < count for index in indices) or len(set(indices)) < len(indices):
        raise ValueError(
            f"scans {list(indices)} must be distinct indices from 0 to {count - 1}, "
            f"since the schedule has {count} scans"
        )
    selected = copy.deepcopy(schedule)
    selected.scans = [selected.scans[index] for index in sorted(indices) or range(count)]
    if max_length_s is not None:
        for scan in selected.scans:
            scan.stop = min(scan.stop, scan.start + timedelta(seconds=max_length_s))
    return selected


def _parse_text(text: str) -> GroundSchedule:
    schedule = None
    for number, raw_line in enumerate(text.split("\n"), start=1):
        line = re.sub(r"(^|\s)#.*", "", raw_line.replace("\t", " ")).strip()
        # "SPECIAL" marks a cooler cycle or the like, not a scan.
        if not line or "SPECIAL" in line:
            continue
        try:
            if schedule is None:
                schedule = _parse_site(line)
            else:
                schedule.scans.append(_parse_scan(line))
        except ValueError as error:
            raise ValueError(f"line {number}: {error}") from None
    if schedule is None:
        raise ValueError("it is empty")
    return schedule


def _fields(line: str) -> list[str]:
    return [field.strip() for field in line.split("|")] if "|" in line else line.split()


def _number(field: str, meaning: str) -> float:
    try:
        value = float(field)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise ValueError(f"the {meaning} '{field}' is not a number with a decimal point")
    return value


def _parse_site(line: str) -> GroundSchedule:
    fields = _fields(line)
    if len(fields) != 5:
        raise ValueError(
            f"expected site, telescope, latitude, longitude and altitude, but found '{line}' "
            "(a comment begins with #)"
        )
    return GroundSchedule(
        site_name=fields[0],
        telescope_name=fields[1],
        site_lat=_number(fields[2], "latitude") * u.deg,
        site_lon=_number(fields[3], "longitude") * u.deg,
        site_alt=_number(fields[4], "altitude") * u.m,
    )


def _utc(stamp: str) -> datetime:
    try:
        time = datetime.fromisoformat(stamp)
    except ValueError as error:
        raise ValueError(f"'{stamp}' is not a time: {error}") from None
    return time.replace(tzinfo=UTC) if time.tzinfo is None else time.astimezone(UTC)


def _parse_scan(line: str) -> GroundScan:
    match = _TWO_TIMES.fullmatch(line)
    if match is None:
        raise ValueError(
            f"a scan begins with two times like 2025-01-31 23:59:00, but found '{line[:45]}' "
            "(a comment begins with #)"
        )
    start, stop = (
        _utc(f"{day} {clock.zfill(len(clock) + (clock[1] == ':'))}{zone or ''}")
        for day, clock, zone in (match.groups()[:3], match.groups()[3:6])
    )
    fields = _fields(match[7])
    if len(fields) not in _COLUMNS:
        raise ValueError(
            f"found {len(fields)} fields after the times, but expected 7: rotation, patch name, "
            "least and greatest azimuth, elevation, pass and sub-scan (20 in a verbose schedule)"
        )
    rotation, name, az_min, az_max, el, visit, part = (fields[i] for i in _COLUMNS[len(fields)])
    return GroundScan(
        name,
        start,
        stop,
        _number(rotation, "rotation") * u.deg,
        _number(az_min, "azimuth") * u.deg,
        _number(az_max, "azimuth") * u.deg,
        _number(el, "elevation") * u.deg,
        visit,
        part,
    )


def _parse_ecsv(text: str) -> GroundSchedule:
    lines = [line for line in text.split("\n") if line.strip()]
    table = QTable.read(lines, format="ascii.ecsv")
    try:
        scans = [
            GroundScan(
                str(row["name"]),
                _utc(row["start_time"]),
                _utc(row["stop_time"]),
                *(row[column] for column in _ECSV_COLUMNS),
            )
            for row in table
        ]
        return GroundSchedule(scans, **{key: table.meta[key] for key in GroundSchedule.META_KEYS})
    except KeyError as error:
        raise ValueError(f"the ECSV table has no column or header entry {error}") from None


def _check_scans(scans: Sequence[GroundScan]) -> None:
    if not scans:
        raise ValueError("it has no scans")
    sessions = set()
    for scan in scans:
        session = f"{scan.name}-{scan.scan_indx}-{scan.subscan_indx}"
        if scan.stop < scan.start:
            raise ValueError(f"scan {session} stops at {scan.stop}, before its start, {scan.start}")
        if not 0 < scan.el.to_value(u.deg) <= 90:
            raise ValueError(f"scan {session} has an elevation of {scan.el}, outside 0 to 90 deg")
        if session in sessions:
            raise ValueError(
                f"two scans are called {session} and would get the same noise: "
                "give each its own patch name, pass or sub-scan"
            )
        sessions.add(session)
