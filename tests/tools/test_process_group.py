"""Leaving the group of ranks."""

from conftest import finish

# On one core, the backend's thread often still holds the tensors when the group is destroyed.
ROUNDS = """
import faulthandler, os, sys
import torch.distributed as dist
from unfolded_bp.tools.internals import leave_process_group

os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
for turn in range(100):
    faulthandler.dump_traceback_later(60, exit=True)
    store = dist.FileStore(f"store{turn}", 2)
    dist.init_process_group("gloo", store=store, rank=int(sys.argv[1]), world_size=2)
    dist.all_gather_object([None, None], "counts")
    leave_process_group()
print("still in a group:", dist.is_initialized())
"""


def test_a_rank_that_leaves_right_after_gathering_does_not_hang(spawn):
    for process in [spawn("-c", ROUNDS, rank) for rank in "01"]:
        assert "still in a group: False" in finish(process)
