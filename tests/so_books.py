"""A small Simons Observatory archive: G3 books, databases and a context, written with sotodlib."""

import numpy as np
import so3g
import yaml
from sotodlib import core
from sotodlib.core import metadata
from sotodlib.io.load_book import SIGNAL_RESCALE
from sotodlib.io.metadata import write_dataset
from spt3g import core as g3

START, RATE, N_SAMPLES = 1_700_000_000, 20.0, 2400
OBS_ID = f"obs_{START}_satp1_1100000"
STREAMS = ("ufm_mv5", "ufm_mv7")
TIMES = START + np.arange(N_SAMPLES) / RATE


def detectors():
    """Two wafers of dichroic pixels in readout order, with the faults of a real array."""
    rng = np.random.default_rng(3)
    rows = []
    for wafer, stream in enumerate(STREAMS):
        places = [(p, band, pol) for p in range(4) for band in ("f090", "f150") for pol in "AB"]
        places.remove((wafer, "f090", "B"))
        places.append((9, "f090", "D"))
        for channel, index in enumerate(rng.permutation(len(places))):
            pixel, band, pol = places[index]
            pointed = pol != "D" and (wafer, pixel, band, pol) != (0, 3, "f150", "A")
            rows.append(
                {
                    "readout_id": f"sch_{stream}_{START}_2_{channel:03d}",
                    "stream_id": stream,
                    "det_id": f"{stream[4:].title()}_{band}_Ar00c{pixel:02d}{pol}",
                    "wafer.array": stream[4:],
                    "wafer.bandpass": band,
                    "wafer.pol": pol,
                    "wafer.type": "DARK" if pol == "D" else "OPTC",
                    "xi": 0.01 * (pixel + 1) if pointed else np.nan,
                    "eta": 0.02 * wafer - 0.01,
                    "gamma": np.radians(45 * pixel + 90 * (pol == "B") + rng.normal(scale=2)),
                }
            )
    return rows


def write_context(root):
    """Write everything but the books, and return the context file."""
    rows = detectors()
    _write_observation_databases(root, rows)
    keys = [key for key in rows[0] if key not in ("xi", "eta", "gamma")]
    info = metadata.ResultSet([f"dets:{key}" for key in keys], [[r[k] for k in keys] for r in rows])
    write_dataset(info, str(root / "meta.h5"), "det_info")

    offsets = core.AxisManager(core.LabelAxis("dets", [row["readout_id"] for row in rows]))
    for key in ("xi", "eta", "gamma"):
        offsets.wrap(key, np.array([row[key] for row in rows]), [(0, "dets")])
    offsets.save(str(root / "meta.h5"), "focal_plane")
    plate = core.AxisManager(core.OffsetAxis("samps", N_SAMPLES, 0, OBS_ID))
    plate.wrap("angle", 2 * np.pi * (1.1 * (TIMES - START) % 1), [(0, "samps")])
    plate.save(str(root / "meta.h5"), "hwp")

    context = {
        "tags": {},
        "obsdb": "obsdb.sqlite",
        "obsfiledb": "obsfiledb.sqlite",
        "obs_loader_type": "obs-book",
        "metadata": [
            {"db": _manifest(root, "det_info"), "det_info": True},
            {"db": _manifest(root, "focal_plane"), "unpack": "focal_plane"},
            {"db": _manifest(root, "hwp"), "unpack": "hwp_angle&angle"},
        ],
    }
    (root / "context.yaml").write_text(yaml.safe_dump(context))
    return str(root / "context.yaml")


def _write_observation_databases(root, rows):
    properties = {
        "timestamp": float(START),
        "start_time": float(START),
        "stop_time": float(TIMES[-1]),
        "n_samples": N_SAMPLES,
        "telescope": "satp1",
        "wafer_count": len(STREAMS),
        "wafer_slots_list": "ws0,ws1",
        "stream_ids_list": ",".join(STREAMS),
    }
    types = {float: "float", int: "int", str: "string"}
    observations = metadata.ObsDb()
    observations.add_obs_columns([f"{k} {types[type(v)]}" for k, v in properties.items()])
    observations.update_obs(OBS_ID, properties)
    observations.to_file(str(root / "obsdb.sqlite"))
    files = metadata.ObsFileDb()
    for stream in STREAMS:
        files.add_detset(stream, [r["readout_id"] for r in rows if r["stream_id"] == stream])
        files.add_obsfile(str(root / f"D_{stream}_000.g3"), OBS_ID, stream, 0, N_SAMPLES)
    files.to_file(str(root / "obsfiledb.sqlite"))


def _manifest(root, dataset):
    scheme = metadata.ManifestScheme().add_exact_match("obs:obs_id").add_data_field("dataset")
    manifest = metadata.ManifestDb(scheme=scheme)
    manifest.add_entry({"obs:obs_id": OBS_ID, "dataset": dataset}, str(root / "meta.h5"))
    manifest.to_file(str(root / f"{dataset}.sqlite"))
    return str(root / f"{dataset}.sqlite")


def write_books(root, phases):
    """Write `{readout_id: signal in radians}` as integer counts; other detectors read zero."""
    times = g3.G3VectorTime(TIMES * g3.G3Units.s)
    ancil = g3.G3TimesampleMap()
    ancil.times = times
    ancil["az_enc"] = g3.G3VectorDouble(130 + np.abs((TIMES - START) % 20 - 10))
    ancil["el_enc"] = g3.G3VectorDouble(np.full(N_SAMPLES, 55.0))
    ancil["boresight_enc"] = g3.G3VectorDouble(np.zeros(N_SAMPLES))
    for stream in STREAMS:
        names = [row["readout_id"] for row in detectors() if row["stream_id"] == stream]
        counts = np.array([phases.get(name, np.zeros(N_SAMPLES)) for name in names])
        signal = so3g.G3SuperTimestream()
        signal.names, signal.times = names, times
        signal.data = np.round(counts / SIGNAL_RESCALE).astype(np.int32)
        frame = g3.G3Frame(g3.G3FrameType.Scan)
        frame["ancil"], frame["signal"], frame["stream_id"] = ancil, signal, stream
        frame["sample_range"] = g3.G3VectorInt([0, N_SAMPLES])
        frame["flag_smurfgaps"] = g3.G3VectorBool(np.zeros(N_SAMPLES, bool))
        writer = g3.G3Writer(str(root / f"D_{stream}_000.g3"))
        writer(frame)
        writer(g3.G3Frame(g3.G3FrameType.EndProcessing))
