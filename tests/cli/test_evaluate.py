"""`evaluate.py`: results, stopping, refusals, and runs that are interrupted or shared."""

import errno
import json
import os
import re
import signal
import time

import pytest
import torch
from conftest import NO_PICTURES, Run, finish
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import unfolded_bp as ubp
from unfolded_bp.report.curves import Look, error_rate_figure
from unfolded_bp.report.results import Results

COLUMNS = "detector,snr_db,ebn0_db,bits,bit_errors,ber,ber_low,ber_high,ser,seconds"
LONG = ["compare=[mmse]", "snr_db=[-6,-3]", "stop.max_bits=1e6", "stop.bit_errors=900"]
LONG += ["convergence.vectors=0"]


def test_a_run_leaves_its_table_figures_and_events(command):
    run = command(
        "evaluate",
        "compare=[bound,mmse]",
        "snr_db=[-6,12]",
        "convergence.vectors=20",
        pictures=True,
    )
    rows = run.rows()
    assert ",".join(rows[0]).startswith(COLUMNS)
    assert [row["detector"] for row in rows] == ["layered"] * 2 + ["bound"] * 2 + ["mmse"] * 2
    assert {row["bits"] for row in rows} == {str(209 * 96)}
    assert float(rows[0]["ebn0_db"]) == pytest.approx(-9.0103)
    assert float(rows[0]["ber"]) == pytest.approx(int(rows[0]["bit_errors"]) / (209 * 96))
    assert f"{int(rows[0]['bit_errors']):,}" in run.printed
    assert (run.out / "ber.png").read_bytes().startswith(b"\x89PNG")
    assert (run.out / "ber.pdf").read_bytes().startswith(b"%PDF")
    assert "spread_deg: 15" in (run.out / "config.yaml").read_text()
    events = EventAccumulator(str(run.out / "layered")).Reload()
    mse = events.Scalars("by_layer/replica_mse_at_-6_dB")
    assert [event.step for event in mse] == list(range(1, 17))
    assert mse[-1].value < mse[0].value / 3

    silent = rows[3]
    assert (silent["bit_errors"], silent["upper_limit"]) == ("0", "1")
    assert float(silent["ber"]) == float(silent["ser"]) == 0 < float(silent["ber_high"])
    curve = [(snr, tally.bits) for snr, tally in Results.load(run.out).curve("bound")]
    marks = error_rate_figure({"bound": curve}, Look(), "").axes[0].lines
    assert marks[1].get_marker() == "v"
    assert marks[1].get_ydata()[0] == pytest.approx(float(silent["ber_high"]))


def test_counts_depend_on_the_seed_alone_not_on_the_company(command):
    alone = command("evaluate", "detector=mmse", out="a").counts()
    assert command("evaluate", "compare=mmse", out="b").counts()[1:] == alone
    assert command("evaluate", "detector=mmse", "backend=torch", out="c").counts() == alone
    assert command("evaluate", "detector=mmse", "seed=1", out="d").counts() != alone


def test_a_sweep_ends_each_curve_below_the_rate_of_interest(command):
    options = "compare=[mmse]", "sweep.rate=1e-2", "convergence.vectors=0"
    run = command("evaluate", *options, quick=False)
    for name, last in (("layered", "-6"), ("mmse", "-3")):
        rows = [row for row in run.rows() if row["detector"] == name]
        assert rows[-1]["snr_db"] == last
        assert float(rows[-1]["ber_high"]) < 1e-2 <= float(rows[-2]["ber_high"])
        assert all(int(row["drops"]) >= 1000 and int(row["bit_errors"]) >= 500 for row in rows)


def test_a_detector_with_enough_errors_may_stop_before_the_others(command):
    options = "detector=mmse", "stop.max_bits=1e6"
    mmse, bound = command("evaluate", *options, "compare=[bound]", "stop.together=false").counts()
    assert [mmse] == command("evaluate", *options, out="alone").counts()
    assert int(bound[2]) > 5 * int(mmse[2])


def test_a_coded_link_reports_blocks(command):
    options = "code.rate=0.5", "code.length=192", "system.users=16", "detector=mmse"
    weak, strong = command("evaluate", *options, "snr_db=[-19,-10]").rows()
    assert float(weak["bler"]) > 0.5
    assert float(strong["ber"]) > 5e-3
    assert int(strong["decoded_bit_errors"]) < int(strong["bit_errors"]) / 10
    assert strong["ebn0_db"] == "-10.0000"


def test_separate_runs_are_drawn_together_without_simulating(command, monkeypatch):
    command("evaluate", "detector=mmse", out="a")
    command("evaluate", "detector=mmse", "system.users=40", out="b")
    monkeypatch.setattr(ubp.Link, "draw", None)
    run = command("evaluate", "plot=[a,b]", pictures=True)
    assert "40 users" in run.printed
    assert (run.out / "ber.pdf").exists()


def test_a_run_is_drawn_with_the_rate_that_it_stored_unless_another_is_given(command):
    command("evaluate", "detector=mmse", "sweep.rate=0.1", out="a")
    assert "at BER 0.1," in command("evaluate", "plot=[a]", out="b").printed
    assert "at BER 0.02," in command("evaluate", "plot=[a]", "sweep.rate=0.02", out="c").printed


def test_table_1_has_the_papers_operation_counts(command, monkeypatch):
    monkeypatch.setattr("unfolded_bp.report.complexity._REPEATS", 1)
    sizes = "complexity.users=[8]", "complexity.vectors_per_channel=2"
    run = command("evaluate", "experiment=fig3", *sizes, pictures=True)
    assert f"{16 * (48 * 48 * 64 + 48**3):,}" in run.printed
    (layered,) = (line for line in run.printed.splitlines() if line.startswith("layered "))
    assert layered.split()[-6:-4] == ["49,152", "1.19%"]
    assert (run.out / "complexity.png").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("detector=sd", "unknown detector 'sd'; valid: amp, bound, ep"),
        ("compare=[sd]", "unknown detector 'sd'.*mmse_obf"),
        ("channel=awgn", "valid: 3gpp, cdl, file, kronecker, one_ring"),
        ("system.modulation=8psk", "valid: qpsk, 16qam, 64qam"),
        ("system.user=4", "unknown key 'system.user'; valid: system.antennas, system.users"),
        ("snr=3", "unknown key 'snr'; valid: .*snr_db"),
        ("+detector.stages.mf.sigmas=3", "sigmas.*valid: layers, sigma"),
        ("detector.stages.mf.sigma=[1,2]", "2 values for 8 layers"),
        ("detector=layered_plus detector.stages.mf.layers=3", "pretrained=false"),
        ("detector.stages.mf.sets=2000", "past the limit of 1024"),
        ("snr_db=[]", "snr_db is an empty list"),
        ("snr_db=[nan]", "snr_db must be a finite number"),
        ("snr_db=[1,", "cannot read the command line"),
        ("snr_db=null sweep.step=0", "sweep.step must be above 0"),
        ("beams.groups=8 beams.beams_per_group=9", "more beams than antennas"),
        ("system.users=0", "users must be a whole number of at least 1"),
        ("system.antennas=100000", "past the limit of 1024"),
        ("system.vectors_per_channel=1e9", "past the limit"),
        ("stop.bit_errors=-1", "stop.bit_errors must be"),
        ("backend=numpy", "valid: auto, torch, fused"),
        ("backend=fused beams.kind=eigen", "DFT beams only"),
        ("device=tpu", "unknown device"),
        ("estimation.method=ls estimation.pilots=4", "48 orthogonal pilots"),
        ("code.rate=0.99", "no 5G code"),
        ("weights=nowhere", "not a training run's folder"),
        ("channel=file", "channel.path is needed"),
        ("channel=file channel.path=gone.mat", "gone.mat does not exist"),
        ("plot=[nowhere]", "counts.json does not exist"),
        ("metric=fer", "valid: ber, ser"),
        ("metric=ser code.rate=0.5", "uncoded links"),
        ("snr_axis=rx", "valid: es_n0, eb_n0, received"),
        ("snr_db=4:1:0", "must give 1 to 1000 points"),
        ("batch=0", "batch must be"),
        ("code.outer_iterations=2", "needs a code"),
        ("code.rate=0.5 code.outer_iterations=2", "layered cannot use a prior"),
        ("detector=gone.yaml", "gone.yaml does not exist"),
        ("compare=[gone.py:f]", "not a Python file"),
        ("reference=gone.csv", "gone.csv does not exist"),
        ("channel.kind=Mine", "unknown channel 'Mine'"),
        ("channel=kronecker channel.receive=2", "from 0 to 1"),
        ("detector=kbest detector.stages.search.paths=1e6", "past the limit"),
        ("system=4", "system is a section"),
    ],
)
def test_a_mistake_gets_one_line_and_writes_nothing(command, arguments, message):
    run = command("evaluate", *arguments.split(), fails=True)
    assert re.search(message, run.error), run.error
    assert "\n" not in run.error
    assert not run.out.exists()


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_a_mistake_exits_with_a_status_and_no_traceback(spawn):
    process = spawn("evaluate.py", "device=cuda")
    assert process.communicate()[0].splitlines() == [
        "error: device=cuda needs a GPU, and this PyTorch finds none: use device=cpu"
    ]
    assert process.returncode == 1


def test_help_does_not_import_torch(spawn):
    printed = finish(spawn("-X", "importtime", "evaluate.py", "--help"))
    assert "layered_plus" in printed
    assert " torch\n" not in printed


def test_a_folder_of_another_experiment_is_refused(command, tmp_path):
    first = command("evaluate", "detector=mmse")
    before = {path: path.read_bytes() for path in first.out.iterdir()}
    assert "seed was 0, now 1" in command("evaluate", "detector=mmse", "seed=1", fails=True).error
    assert "different experiment" in command("train", fails=True).error
    assert {path: path.read_bytes() for path in first.out.iterdir()} == before
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / "results.csv").touch()
    assert "holds files" in command("evaluate", out="mine", fails=True).error

    record = first.out / "counts.json"
    record.write_text(json.dumps({**json.loads(record.read_text()), "format_version": 99}))
    assert "newer format 99" in command("evaluate", "detector=mmse", fails=True).error


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_an_interrupted_run_continues_to_the_same_counts(command, spawn, tmp_path, how):
    expected = command("evaluate", *LONG, out="unbroken").counts()
    process = spawn("evaluate.py", *LONG, "out=out")
    while not (tmp_path / "out" / "counts.json").exists():
        assert process.poll() is None
        time.sleep(0.01)
    process.send_signal(how)
    assert "Traceback" not in process.communicate()[0]
    assert process.returncode == (-how if how == signal.SIGKILL else 128 + how)
    resumed = command("evaluate", *LONG)
    assert "continuing" in resumed.printed
    assert resumed.counts() == expected


def test_a_full_disk_loses_nothing(command, monkeypatch):
    expected, fsync, writes = command("evaluate", *LONG, out="unbroken").counts(), os.fsync, []

    def fill_up(descriptor):
        writes.append(descriptor)
        if len(writes) > 5:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        fsync(descriptor)

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fill_up)
        patch.setattr("unfolded_bp.experiments.evaluation._SAVE_EVERY_SECONDS", 0)
        broken = command("evaluate", *LONG, fails=True)
    assert "No space left" in broken.error
    last = Results.load(broken.out).points[-1]
    assert last.batches and not last.finished
    assert command("evaluate", *LONG).counts() == expected


def test_two_ranks_give_the_counts_of_one_process(command, spawn, tmp_path):
    torchrun = "-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1"
    printed = finish(
        spawn(*torchrun, "--nproc-per-node=2", "evaluate.py", *LONG, NO_PICTURES, "out=two")
    )
    assert printed.count("Es/N0  Eb/N0") == 1
    assert Run(None, "", tmp_path / "two").counts() == command("evaluate", *LONG).counts()


@pytest.mark.parametrize("launcher", ["basic", "submitit_local"])
def test_a_sweep_gives_each_job_its_folder(command, spawn, tmp_path, launcher):
    options = "detector=mmse", "snr_db=-6", "stop.max_bits=2e4", "convergence.vectors=0"
    sweep = "--multirun", f"hydra/launcher={launcher}", "system.users=8,16", "out=sweep"
    finish(spawn("evaluate.py", *sweep, *options, NO_PICTURES))
    for job, users in enumerate((8, 16)):
        alone = command("evaluate", *options, f"system.users={users}", out=f"alone{job}")
        assert Run(None, "", tmp_path / "sweep" / str(job)).counts() == alone.counts()


def test_an_snr_just_below_zero_is_not_printed_as_minus_zero(command):
    small = "channel=rayleigh", "system.antennas=4", "system.users=2", "detector=mmse"
    line = command("evaluate", *small, "snr_db=3").printed.splitlines()[2]
    assert line.split()[:3] == ["mmse", "3.0", "0.0"]  # Eb/N0 is -0.01 dB
