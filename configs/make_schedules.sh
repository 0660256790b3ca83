#!/usr/bin/env bash
# Makes the two schedules in this folder, or in the folder given as the argument.
set -euo pipefail
cd "${1:-$(dirname "$0")}"

# The southern field in tiles 12 degrees wide: declination -50 to -30, right ascension -24 to 96.
field=()
for west in $(seq -24 12 84); do
    field+=(--patch "south_ra$(printf %03d $(((west + 360) % 360))),1,$west,-30,$((west + 12)),-50")
done

schedule() {
    toast_ground_schedule "${field[@]}" \
        --site-name ATACAMA --telescope SAT \
        --site-lat -22.958 --site-lon -67.786 --site-alt 5200 \
        --elevations-deg 50,55,60 --ces-max-time-s 3540 --gap-s 60 --gap-small-s 0 \
        --sun-avoidance-angle-deg 40 --moon-avoidance-angle-deg 40 --lock-az-range \
        --start "2025-01-01 00:00:00" "$@"
}

schedule --stop "2025-01-02 00:00:00" --out schedule_1day.txt

# The first day of each month, but for February and March, when the weather is poor.
other_days=(--block-out 01/02-03/31)
for month in 04 05 06 07 08 09 10 11; do
    case $month in 04 | 06 | 09 | 11) last=30 ;; *) last=31 ;; esac
    other_days+=(--block-out "$month/02-$month/$last")
done
schedule --stop "2025-12-02 00:00:00" "${other_days[@]}" --out schedule_10days.txt
