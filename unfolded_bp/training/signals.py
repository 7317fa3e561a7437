"""Ending a training on a signal, with the status that the signal calls for."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import Callback
from lightning.pytorch.utilities.exceptions import SIGTERMException

from unfolded_bp.errors import Terminated


class SignalsBetweenSteps(Callback):
    """Several ranks answer SIGTERM, and Slurm's request to requeue, together after a step.

    Lightning's handlers wait for the other ranks, which may then be waiting for a gradient.
    """

    def __init__(self) -> None:
        self._received: set[int] = set()
        self._handlers: dict[int, Any] = {}

    def on_train_start(self, trainer: lightning.Trainer, _: Any) -> None:
        if trainer.world_size > 1 and threading.current_thread() is threading.main_thread():
            for number in (signal.SIGTERM, signal.SIGUSR1):
                if callable(handler := signal.getsignal(number)):  # Lightning restores its own
                    self._handlers[number] = handler
                    signal.signal(number, lambda number, _: self._received.add(number))

    def on_train_batch_end(self, trainer: lightning.Trainer, *_: Any) -> None:
        if not self._handlers:
            return
        mine = [float(number in self._received) for number in self._handlers]
        flags = trainer.strategy.reduce(torch.tensor(mine, device=trainer.strategy.root_device))
        for (number, handler), flag in zip(self._handlers.items(), flags.tolist(), strict=True):
            if flag and number == signal.SIGTERM:
                # Lightning kills rank 0 as soon as another rank ends with a status.
                raise Terminated if trainer.is_global_zero else SystemExit(0)
            if flag:
                self._received.discard(number)
                handler(number, None)


@contextmanager
def honest_signals() -> Iterator[None]:
    """Lightning exits with 0 on SIGTERM, and on Ctrl-C exits with 1 and ignores the next one."""
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    except SIGTERMException:
        raise Terminated from None
    except SystemExit as error:
        if isinstance(error.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise
    finally:
        for number, handler in handlers.items():
            if handler is not None and threading.current_thread() is threading.main_thread():
                signal.signal(number, handler)
