"""Reading configs and options: what is accepted, and what stops a job before it starts."""

import pytest
import toast.config
from toast.scripts import toast_run
from traitlets import TraitError
from workflow_cases import CONFIGS, ROOT, config_options, script

import toast_pairdiff
from toast_pairdiff.workflow import run_main

BASE = (CONFIGS / "base.yaml").read_text()
TOML = """[operators.pd]
class = "toast_pairdiff.PDMapMaker"
tolerance = 1e-4
pair_keys = ["pixel", "band"]
"""
configure = script("simulate_and_map").configure


@pytest.fixture(autouse=True)
def in_the_checkout(monkeypatch):
    monkeypatch.chdir(ROOT)


def settings(*argv):
    job, _, _ = configure([str(word) for word in argv])
    return toast.config.build_config([*vars(job.operators).values()])


def overlay(tmp_path, name, cls, line):
    path = tmp_path / "overlay.yaml"
    path.write_text(f"operators:\n  {name}:\n    class: {cls}\n    {line}\n")
    return [*config_options(), str(path)]


def test_the_papers_scale_loads():
    job, _, _ = configure(config_options("scale/paper scale/ten_days estimator/dw"))
    ops = job.operators
    assert (ops.pixels.nside, ops.observe.so_thin, ops.observe.so_wafers) == (512, 4, None)
    assert (ops.dw.lagmax, ops.dw.tolerance, ops.dw.enabled, ops.pd.enabled) == (4096, 1e-8, 1, 0)
    assert len(ops.observe.selected_schedule().scans) == 164
    assert ops.dw.pixel_pointing is ops.pixels


@pytest.mark.parametrize(
    "edit",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace("  ", "\t").replace(": ", ":\t").replace(" = ", "\t=\t").encode(),
        lambda text: text.replace("\n", "\t\n\n \n").encode(),
        lambda text: text.replace("\n", "  # 5 µK\n# a note\n").encode(),
    ],
    ids=["bom", "windows", "tabs", "blank lines", "comments"],
)
def test_editing_habits_change_nothing(tmp_path, edit):
    files = {"base.yaml": BASE, "overlay.toml": TOML}
    for name, text in files.items():
        (tmp_path / name).write_bytes(edit(text))
    options = ["--pd.tolerance", "1e-4", "--pd.pair_keys", "['pixel', 'band']"]
    expected = settings(*config_options(), *options)
    assert settings("--config", *(tmp_path / name for name in files)) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BASE.replace("    nside", "\tnside"), "line 14 is indented with a tab"),
        (BASE + "    nside: 32\n", "duplicate key"),
        (BASE.replace("operators:", "operator:"), "Did you mean 'operators'"),
        (BASE.replace("    class: toast.ops.PixelsHealpix\n", ""), "pixels needs a 'class'"),
        (BASE.replace("PixelsHealpix", "PixelsHealpx"), "cannot import"),
        (BASE.replace("  pixels:", "  pixel:"), "Did you mean 'pixels'"),
        (BASE.replace("schedule_1day", "absent"), "cannot read configs/absent.txt"),
        (BASE.replace("so_thin: ", "so_thin:\xa0"), "Line 11 has a no-break space"),
        (BASE.replace("32", "'32'"), "'so_thin' must be of type int, but it is the text '32'"),
        ("", "no 'operators'"),
    ],
    ids=range(10),
)
def test_mistakes_in_a_file_are_named(tmp_path, text, message):
    (tmp_path / "bad.yaml").write_text(text)
    with pytest.raises((ValueError, TraitError), match=message):
        settings("--config", tmp_path / "bad.yaml")


BAD_TRAITS = [
    ("pd", "PDMapMaker", "tolerence: 1.0e-3", "no trait 'tolerence'. Did you mean 'tolerance'"),
    ("pd", "PDMapMaker", "tolerance: -1.0", "tolerance"),
    ("pd", "PDMapMaker", "gaps: fill", "gaps"),
    ("pd", "PDMapMaker", "max_separation: Quantity('3 s')", "max_separation"),
    ("pd", "PDMapMaker", "pixel_pointing: pixels", "pixel_pointing.*@config:/operators/pixels"),
    ("perturb_noise", "PerturbNoise", "scatter: 10", "scatter"),
    ("atmosphere", "simulation.CoarseAtmosphere", "xstep: Quantity('5 Hz')", "xstep"),
]


@pytest.mark.parametrize(("name", "cls", "line", "message"), BAD_TRAITS)
def test_a_bad_trait_stops_the_workflow_and_toast_run(tmp_path, name, cls, line, message):
    options = overlay(tmp_path, name, f"toast_pairdiff.{cls}", line)
    with pytest.raises(TraitError, match=message):
        configure(options)
    pipeline = str(CONFIGS / "toast_run/pipeline.yaml")
    with pytest.raises(TraitError, match=message):
        toast_run.main(["--config", pipeline, options[-1], "--out_dir", str(tmp_path / "out")])
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("name", [n for n in toast_pairdiff.__all__ if n[0].isupper()])
def test_toast_run_refuses_a_misspelt_trait_of_every_class(tmp_path, name):
    section = "templates" if name.endswith("Template") else "operators"
    path = tmp_path / "job.yaml"
    path.write_text(f"{section}:\n  a: {{class: toast_pairdiff.{name}, name: a, enabeld: true}}\n")
    with pytest.raises(TraitError, match="no trait 'enabeld'. Did you mean 'enabled'"):
        toast_run.main(["--config", str(path), "--dry_run", "--out_dir", str(tmp_path)])


@pytest.mark.parametrize(
    ("name", "cls", "line", "message"),
    [
        ("pixels", "toast.ops.PixelsHealpix", "n_side: 32", "Did you mean 'nside'"),
        ("pd", "toast_pairdiff.PDMapMaker", "iter_max: many", "'iter_max' must be of type int"),
        ("pd", "toast_pairdiff.DWMapMaker", "enabled: true", "is a PDMapMaker here"),
        ("pd", "toast_pairdiff.PDMapMaker", "pixel_pointing: '@config:/operators/pixel'", "exist"),
        ("pd", "toast_pairdiff.PDMapMaker", "enabled: false", "nothing would come"),
        (
            "calibrate_pairs",
            "toast_pairdiff.CalibratePairs",
            "per_observation: false\n    enabled: true",
            "pooled gains",
        ),
        ("weights", "toast.ops.StokesWeights", "hwp_angle: null", "set both alike"),
    ],
)
def test_the_workflow_refuses_what_toast_passes_over(tmp_path, name, cls, line, message):
    with pytest.raises((TraitError, ValueError), match=message):
        configure(overlay(tmp_path, name, cls, line))


def test_a_config_can_add_an_operator(tmp_path):
    (tmp_path / "extra.yaml").write_text(
        "operators:\n"
        "  stream:\n"
        "    class: toast_pairdiff.simulation.StreamObservations\n"
        "    operators: ['@config:/operators/second', '@config:/operators/pd']\n"
        "  second: {class: toast_pairdiff.PDMapMaker, gaps: mask}\n"
    )
    job, _, _ = configure([*config_options(), "--config", str(tmp_path / "extra.yaml")])
    found = [(op.name, op.gaps) for op in job.operators.stream.operators]
    assert found == [("second", "mask"), ("pd", "marginalize")]
    assert job.operators.pixels.nside == 64


@pytest.mark.parametrize("name", ["simulate_and_map", "map_saved"])
def test_help_lists_the_traits(name, capsys):
    with pytest.raises(SystemExit, match="0"):
        script(name).configure(["--help"])
    assert "--pd.tolerance" in capsys.readouterr().out


def test_no_option_is_ignored():
    job, _, _ = configure([*config_options(), "--pd.iter_max=7", "--realization", "4"])
    assert (job.operators.pd.iter_max, job.operators.noise.realization) == (7, 4)
    with pytest.raises(SystemExit):
        configure([*config_options(), "--pd.iter", "7"])
    with pytest.raises(TraitError, match="'max_scan_length' needs a unit"):
        configure([*config_options(), "--observe.max_scan_length", "600"])


def test_tasks_that_mpi_did_not_connect_are_refused(monkeypatch, capsys):
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "2")
    assert run_main(lambda world: None) == 1
    assert "--mpi" in capsys.readouterr().err
