"""`evaluate`, `fit` and `save` from Python, with a user's own networks, channels and rivals."""

import json
import pickle
import shutil

import numpy as np
import pytest
import torch
from conftest import ROOT, finish
from support import sample

import unfolded_bp as ubp
from unfolded_bp.experiments.imports import import_file
from unfolded_bp.simulation.monte_carlo import MonteCarlo

EXAMPLES = ROOT / "examples"
LINK = ubp.Link(ubp.Rayleigh(8, 6))
SIZE = "channel=rayleigh", "system.antennas=8", "system.users=6"
SHORT = {"steps": 4, "validations": 1, "channels_per_step": 4, "validation_vectors": 64}
EP = {"preset": "ep", "stages": {"ep": {"layers": 4, "damping": 0.1}}}
pytestmark = pytest.mark.usefixtures("no_pictures")


def counts(results):
    return [
        (r["detector"], f"{r['snr_db']:g}", str(r["bits"]), str(r["bit_errors"]))
        for r in results.rows
    ]


def test_python_and_the_commands_agree(command, tmp_path):
    own = import_file(EXAMPLES / "rician.py")
    link = ubp.Link(own.Rician(8, 4, k_factor=2), "qpsk", vectors_per_channel=4)
    mine = ubp.load_detector({"preset": "layered", "learn": ["sigma"]})
    ubp.fit(mine, link, snr_db=(-4, 2), **SHORT)
    mine.save(tmp_path / "mine")
    keys = f"imports=[{EXAMPLES / 'rician.py'}]", "channel.kind=Rician", "channel.k_factor=2"
    keys += "system.antennas=8", "system.users=4", "system.vectors_per_channel=4"
    command("train", *keys, "learn=[sigma]", "snr_db=[-4,2]", out="run")
    assert ubp.load_detector("run").layer_values() == ubp.load_detector("mine").layer_values()

    named = {
        "layered@run": mine,
        "layered_search": "layered_search",
        "matched_filter": own.matched_filter,
    }
    results = ubp.evaluate(link, named, snr_db=np.array([-4, 0]), max_bits=2e4)
    rivals = f"compare=[layered_search,{EXAMPLES / 'rician.py'}:matched_filter]"
    run = command("evaluate", *keys, "weights=run", rivals, "snr_db=-4:4:0")
    assert counts(results) == run.counts()
    assert list(results.rows[0]) == list(run.rows()[0])
    assert "matched_filter" in results._repr_html_() and "matched_filter" in str(results)
    assert len(results.plot().axes[0].get_legend_handles_labels()[1]) == 3


def test_layers_with_networks_repeat_reload_and_evaluate_alike(command, tmp_path, monkeypatch):
    monkeypatch.undo()  # TensorBoard's figures and probe are part of this
    monkeypatch.chdir(tmp_path)
    imports = f"imports=[{EXAMPLES / 'recurrent.py'}]"
    import_file(EXAMPLES / "recurrent.py")
    description, link = EXAMPLES / "detector" / "recurrent.yaml", ubp.Link(LINK.source, 2, 4)
    options = {**SHORT, "steps": 30, "channels_per_step": 16, "validation_vectors": 1000, "seed": 3}
    state = torch.random.get_rng_state()
    first, second = (ubp.load_detector(description, seed=3) for _ in range(2))
    assert ubp.fit(first, link, (-2, 4), **options).best_step == 30
    assert torch.equal(torch.random.get_rng_state(), state)
    torch.rand(1)
    ubp.fit(second, link, (-2, 4), **options, out="watched")
    keys = [f"training.{key}={value}" for key, value in options.items() if key != "seed"]
    command(
        "train",
        *SIZE,
        imports,
        f"detector={description}",
        *keys,
        "seed=3",
        "snr_db=[-2,4]",
        out="run",
    )

    batch = link.draw(5, 0.0)
    for other in (first, second, ubp.load_detector("watched"), ubp.load_detector("run")):
        torch.testing.assert_close(other.state_dict(), first.state_dict(), rtol=0, atol=0)
        assert torch.equal(other(batch.y, batch.h, batch.n0), first(batch.y, batch.h, batch.n0))
    assert first.layers[1].features[1].num_batches_tracked == 30
    results = ubp.evaluate(LINK, {"recurrent@run": first.train()}, -6, max_bits=2e4)
    assert first.training
    assert (
        counts(results) == command("evaluate", *SIZE, imports, "weights=run", out="counts").counts()
    )


def test_fit_takes_a_loss_and_an_optimiser_and_ties_scalars(tmp_path):
    detector, seen = ubp.load_detector(EP), []

    def loss(llr, bits):
        seen.append(llr.shape)
        return (llr * (1 - 2 * bits.float())).sigmoid().mean()

    options = {**SHORT, "steps": 20, "channels_per_step": 64, "validation_vectors": 4000}
    options |= {"optimizer": lambda parameters: torch.optim.RMSprop(parameters, 0.05), "loss": loss}
    training = ubp.fit(detector, ubp.Link(ubp.Rayleigh(8, 8)), [2, 8], tie="damping", **options)
    (value,) = set(training.values["damping"].values())
    assert seen == [(64, 1, 8, 2)] * 20
    assert value != 0.1 and f"{value:.4g}" in str(training)
    assert len(training.plot().axes) == 2
    detector.save(tmp_path)
    assert len(list(ubp.load_detector(tmp_path).parameters())) == 1


def test_layer_by_layer_leaves_later_layers_alone_until_their_turn():
    detector, moved = ubp.load_detector({**EP, "learn": ["damping"]}), []

    def loss(llr, bits):
        moved.append(sum(value != 0.1 for value in detector.layer_values()["damping"].values()))
        return (llr * (1 - 2 * bits.float())).sigmoid().mean()

    ubp.fit(detector, LINK, **{**SHORT, "steps": 6}, loss=loss, layer_by_layer=True)
    assert moved == [0, 1, 1, 2, 2, 3]


def test_a_finished_training_takes_more_steps(tmp_path):
    detector = ubp.load_detector(EP)
    ubp.fit(detector, LINK, **SHORT, out=tmp_path)
    before = torch.load(tmp_path / "checkpoint.ckpt")["state_dict"]
    training = ubp.fit(detector, LINK, **{**SHORT, "steps": 8}, out=tmp_path)
    after = torch.load(tmp_path / "checkpoint.ckpt")["state_dict"]
    assert [step for step, _ in training.scores] == [0, 4, 8]
    assert not torch.equal(
        *(each["detector.stages.ep.layers.1.damping.offset"] for each in (before, after))
    )
    for changes, message in (({}, "steps was 8, now 4"), ({"steps": 8, "seed": 1}, "seed was 0")):
        with pytest.raises(ubp.UsageError, match=message):
            ubp.fit(detector, LINK, **{**SHORT, **changes}, out=tmp_path)


@pytest.mark.parametrize("together", [True, False])
def test_a_run_grows_to_the_counts_of_a_new_one_and_repeats_no_work(
    tmp_path, monkeypatch, together
):
    def run(names, snr_db, max_bits, out=tmp_path):
        limits = {"max_bits": max_bits, "bit_errors": 300, "min_drops": 10, "together": together}
        return ubp.evaluate(
            LINK, names, snr_db, **limits, batch=100, out=out, convergence={"vectors": 0}
        )

    run("mmse", 0, 3000)
    run("mmse", [0, -6], 5000)
    scored, score = [], MonteCarlo._score
    monkeypatch.setattr(MonteCarlo, "warm_up", lambda self: None)
    monkeypatch.setattr(
        MonteCarlo, "_score", lambda s, c, b, k: scored.append((c.name, k)) or score(s, c, b, k)
    )
    run(["mmse", "zf"], 0, 5000)
    assert {name for name, _ in scored} == {"zf"}
    final = ["mmse", "zf", "ep"], [-6, -3, 0], 2e4
    assert counts(run(*final)) == counts(run(*final, out=None))
    scored.clear()
    assert len(run("ep", 0, 3000).rows) == 9
    assert not scored


def test_an_edit_to_ones_own_code_is_not_answered_with_old_counts(command, tmp_path):
    for name in ("jacobi.py", "rician.py"):
        shutil.copy(EXAMPLES / name, tmp_path)
    keys = "imports=[jacobi.py,rician.py]", "channel.kind=Rician", *SIZE[1:]
    keys += f"detector={EXAMPLES / 'detector' / 'jacobi.yaml'}", "compare=rician.py:matched_filter"
    first = command("evaluate", *keys).counts()
    for name, old, new, message in (
        ("jacobi.py", "matched.n0 + self", "matched.n0 + 2 * self", "code of detectors.jacobi"),
        ("rician.py", "2 * torch.pi", "3 * torch.pi", "code of channel"),
        ("rician.py", "-(8**0.5)", "+(8**0.5)", "code of detectors.matched_filter"),
    ):
        text = (tmp_path / name).read_text()
        (tmp_path / name).write_text(text.replace(old, new))
        assert message in command("evaluate", *keys, fails=True).error
        (tmp_path / name).write_text(text)
    assert command("evaluate", *keys).counts() == first

    def closure(sign):
        return {"mine": lambda y, h, n0: sign * ubp.load_detector("mmse")(y, h, n0)}

    ubp.evaluate(LINK, closure(1), 0, max_bits=100, out="closed")
    with pytest.raises(ubp.UsageError, match="mine gives other values"):
        ubp.evaluate(LINK, closure(-1), 0, max_bits=100, out="closed")


def test_a_users_family_never_replaces_a_presets(monkeypatch):
    ubp.load_detector("amp")
    monkeypatch.setattr(ubp.Stage, "families", dict(ubp.Stage.families))
    with pytest.raises(ubp.UsageError, match="name of a built-in family"):
        type("Ep", (ubp.Stage,), {"__module__": __name__})
    mine = type("Amp", (ubp.Stage,), {"__module__": __name__})
    assert ubp.Stage.families["Amp"] is mine
    assert not isinstance(ubp.load_detector("amp").stack[0], mine)


def test_a_state_dict_carries_values_whatever_their_starts():
    changes = {"mf": {"sigma": 4, "damping": 0.3}}
    source, target = (
        ubp.load_detector({"preset": "layered", "stages": changes}),
        ubp.load_detector("layered"),
    )
    target.load_state_dict(source.state_dict())
    assert target.layer_values()["sigma"][10] == pytest.approx(4)
    arguments = sample().arguments(source)
    torch.testing.assert_close(
        target.trace(*arguments)[-1].llr, source.trace(*arguments)[-1].llr, rtol=1e-3, atol=1e-3
    )


def test_python_takes_other_spellings_numpy_arrays_and_pickled_batches():
    link = ubp.Link(ubp.OneRing(16, 4), "16-QAM", estimator={"method": "ls"})
    batch = pickle.loads(pickle.dumps(link.draw(3, [0, 5])))
    assert torch.equal(batch.y, link.draw(3, np.array([0.0, 5.0])).y)
    assert batch.drops.covariance().shape == (3, 4, 16, 16) and batch.plan.beams.shape == (
        3,
        1,
        2,
        8,
    )
    detector = ubp.load_detector("MMSE", 4)
    assert torch.equal(
        detector(batch.y.numpy(), batch.h.numpy(), batch.n0.numpy()),
        detector(batch.y, batch.h, batch.n0),
    )
    for source in (ubp.Rayleigh(4, 2), ubp.Kronecker(4, 2)):
        assert pickle.loads(pickle.dumps(ubp.Link(source).draw(3, 0))).drops.covariance().shape == (
            3,
            2,
            4,
            4,
        )


def test_the_metric_and_the_snr_axis_decide_counts_stopping_and_reference_points(
    command, tmp_path, monkeypatch
):
    link, limits = ubp.Link(ubp.Rayleigh(8, 4), "16qam"), {"min_drops": 1, "batch": 10}
    rows = [
        ubp.evaluate(link, "mmse", snr_db, snr_axis=axis, max_bits=4e3).rows[0]
        for axis, snr_db in (("es_n0", 3), ("eb_n0", 3 - 6.0206), ("received", 3 + 6.0206))
    ]
    assert len({row["bit_errors"] for row in rows}) == 1
    assert [row["es_n0_db"] for row in rows] == pytest.approx([3] * 3, abs=1e-4)
    by_bits, by_symbols = (
        ubp.evaluate(link, "mmse", [-3, 9], metric=m, **limits) for m in ("ber", "ser")
    )
    assert by_bits.rows[0]["symbol_errors"] < 500 <= by_symbols.rows[0]["symbol_errors"]
    assert by_symbols.crossing("mmse", 0.05).snr_db > by_bits.crossing("mmse", 0.05).snr_db + 1

    (tmp_path / "theirs.csv").write_text(
        "Table 2\ndetector;es_n0_db;SER;source\nmmse;3,0;0,25;Lee\n", "utf-16"
    )
    results = ubp.evaluate(
        link, "mmse", 9, metric="ser", snr_axis="received", reference="theirs.csv"
    )
    mark = next(line for line in results.plot().axes[0].lines if line.get_label() == "mmse (Lee)")
    assert mark.get_xydata().tolist() == [[pytest.approx(9.0206), 0.25]]
    with pytest.raises(ubp.UsageError, match="columns detector, snr_db and ber"):
        ubp.evaluate(link, "mmse", 9, reference="theirs.csv")


def test_without_numba_auto_warns_once_and_torch_never_asks_for_it(spawn):
    script = """
import json, sys, warnings
import unfolded_bp as ubp
link = ubp.Link(ubp.OneRing(16, 8))
def errors(backend):
    rows = ubp.evaluate(link, ["layered", "kbest"], -4, max_bits=4e3, backend=backend).rows
    return [row["bit_errors"] for row in rows]
expected = errors("torch")
assert not {"numba", "llvmlite"} & set(sys.modules)
sys.modules["numba"] = None
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    assert errors("auto") == errors("auto") == expected
print(json.dumps([str(each.message) for each in caught if "kernels" in str(each.message)]))
"""
    (message,) = json.loads(finish(spawn("-c", script)).splitlines()[-1])
    assert "using PyTorch" in message


def test_the_commands_stay_thin():
    files = (ROOT / "unfolded_bp" / "cli").glob("*.py")
    assert sum(len(path.read_text().splitlines()) for path in files) < 300
