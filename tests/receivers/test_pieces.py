"""Slots in pieces and on threads."""

import math
from threading import get_ident

import pytest
import torch
from slots import comb_layout, jammer, mse, send

import unfolded_bp as ubp
from unfolded_bp.receivers.scaling import scaled_slot
from unfolded_bp.simulation.memory import peak_bytes

LAYOUT = comb_layout(2, 96, bits=4)


@pytest.fixture(scope="module")
def joint():
    return ubp.load_receiver("layered_joint").requires_grad_(False)


def test_pieces_give_what_single_slots_do(joint, monkeypatch):
    y = send(LAYOUT, 6, slots=6)[0]
    y = (y + jammer(LAYOUT, y, 1.0) * (torch.arange(6) % 2).view(-1, 1, 1, 1)).unflatten(0, (2, 3))
    whole = joint(y, LAYOUT)
    monkeypatch.setattr("unfolded_bp.receivers.pieces._PIECE_SLOTS", 1)
    pieces = joint(y, LAYOUT)
    for name in ("h", "n0", "interference", "symbols", "sinr_db", "frequency_offset_hz"):
        one, other = getattr(whole, name), getattr(pieces, name)
        assert one.shape[:2] == (2, 3) and mse(one, other) < 1e-5 * mse(one, 0)


@pytest.fixture
def threads_used(monkeypatch):
    """On two threads, with work for each in any slot: the threads in which slots are received."""
    found, slot, before = set(), scaled_slot, torch.get_num_threads()
    monkeypatch.setattr(
        "unfolded_bp.receivers.receiver.scaled_slot",
        lambda *given: found.add(get_ident()) or slot(*given),
    )
    monkeypatch.setattr("unfolded_bp.receivers.pieces._LEAST_SHARED_EDGES", 1)
    monkeypatch.setattr("unfolded_bp.receivers.pieces._PIECE_SLOTS", 1)
    torch.set_num_threads(2)
    yield found
    assert torch.get_num_threads() == 2
    torch.set_num_threads(before)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_threads_give_what_one_does(joint, threads_used, mode):
    y = send(LAYOUT, 6, slots=7)[0]
    alone = joint(y, LAYOUT)
    assert threads_used == {get_ident()}
    with mode():
        shared = joint(y, LAYOUT)
    assert len(threads_used) == 3
    for name in ("h", "n0", "llr"):
        one, other = getattr(alone, name), getattr(shared, name)
        assert mse(one, other) < 1e-4 * mse(one, 0)


@torch.no_grad()
@pytest.mark.parametrize("name", ["layered_joint", "ls_irc", "ls_mmse"])
def test_a_slots_result_depends_on_that_slot_alone(name):
    y = torch.cat([send(LAYOUT, db, slots=1, shifts_hz=(900, -500))[0] for db in (9, 45, 22, 9, 9)])
    y[3, :, :12] += 30 * jammer(LAYOUT, y, 1.0)[3, :, :12]
    y[4] = 0
    receiver = ubp.load_receiver(name)
    together, last = receiver(y, LAYOUT), receiver.trace(y, LAYOUT)[-1]
    assert torch.equal(last.h, together.h) and len(last.belief.n0) == len(y)
    for place, own in enumerate(y):
        for what in ("llr", "h", "n0", "sinr_db"):
            one, other = getattr(receiver(own, LAYOUT), what), getattr(together, what)[place]
            assert mse(one, other) <= 1e-6 * mse(one, 0), (place, what)


@torch.no_grad()
def test_an_error_in_a_thread_reaches_the_caller(joint, threads_used):
    y = send(LAYOUT, 6, slots=4)[0]
    y[3, 0, 0, 0] = math.nan
    with pytest.raises(ubp.UsageError, match="NaN"):
        joint(y, LAYOUT)
    assert get_ident() not in threads_used


@torch.no_grad()
def test_hooks_and_modes_keep_the_work_in_the_callers_thread(joint, threads_used):
    y = send(LAYOUT, 6, slots=2)[0]
    with joint.layers[0].register_forward_hook(lambda *_: None):
        joint(y, LAYOUT)
    assert peak_bytes(lambda: joint(y, LAYOUT)) > y.nbytes
    assert threads_used == {get_ident()}


@torch.no_grad()
def test_threads_do_not_change_the_channel(joint, threads_used, monkeypatch):
    monkeypatch.setattr("unfolded_bp.receivers.pieces._PIECE_SLOTS", 2)
    y = torch.cat([send(LAYOUT, snr_db, slots=1)[0] for snr_db in (5, 40)])
    on_two = joint(y, LAYOUT).h
    torch.set_num_threads(1)
    on_one = joint(y, LAYOUT).h
    torch.set_num_threads(2)
    assert mse(on_one, on_two) < 1e-9
