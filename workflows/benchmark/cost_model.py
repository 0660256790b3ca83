"""The cost of a year of data on a cluster: an extrapolation, not a measurement."""

import math
from collections.abc import Iterator
from typing import Any

PAIR_SAMPLES = 5000 * 37.0 * 365.25 * 86400
MAP_PIXELS = 0.15 * 12 * 512**2
NODE_CORES = 128
NODE_USABLE_BYTES = 400e9
NODE_BYTES_PER_S = 10e9


def year_rows(results: dict[str, dict[str, Any]]) -> Iterator[list[str]]:
    """A table for the fewest nodes that hold the data, with one rank on each core."""
    yield ["quantity", "value"]
    if not {"pd", "pd-large", "pd-ranks8"} <= results.keys():
        return
    one, ten, shared = results["pd"], results["pd-large"], results["pd-ranks8"]
    # Differences between the two sizes leave out what does not grow with the data.
    scale = PAIR_SAMPLES / (ten["data"]["pair_samples"] - one["data"]["pair_samples"])
    memory_bytes = scale * (ten["extra_bytes"] - one["extra_bytes"])
    core_s = scale * (ten["seconds"] - one["seconds"])
    nodes = math.ceil(memory_bytes / NODE_USABLE_BYTES)
    if nodes < 1 or core_s <= 0:  # The data sets are too small to show a slope.
        return
    # At worst every rank sees the whole map, and all that it sends leaves its node.
    rank_bytes = MAP_PIXELS * shared["communication"]["bytes_per_iteration"] / shared["n_pixels"]
    exchange_s = NODE_CORES * rank_bytes / NODE_BYTES_PER_S
    wall_s = core_s / (nodes * NODE_CORES) + ten["iterations"] * exchange_s
    yield ["pair-samples", f"{PAIR_SAMPLES:.2g}"]
    per_sample = memory_bytes / PAIR_SAMPLES
    yield ["memory", f"{memory_bytes / 1e12:.0f} TB, at {per_sample:.1f} bytes a pair-sample"]
    per_sample = 1e9 * core_s / PAIR_SAMPLES
    yield ["computing", f"{core_s / 3600:.0f} core-hours, at {per_sample:.0f} ns a pair-sample"]
    yield ["nodes", str(nodes)]
    yield ["exchange per iteration", f"{rank_bytes / 1e6:.0f} MB a rank, {exchange_s:.2f} s"]
    yield ["wall time, without reading the data", f"{wall_s:.0f} s"]
