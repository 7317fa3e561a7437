"""A step that fills in the plan from the beam powers of the channel itself."""

import numpy as np

from unfolded_bp.kernels.linalg.products import powers
from unfolded_bp.kernels.problem import Problem
from unfolded_bp.kernels.selection import select_plan
from unfolded_bp.kernels.vector.memory import Array

COLUMNS = ()


def run(problem: Problem, table: Array) -> int:
    by_beam = powers(problem.xi)[: problem.antennas]
    select_plan(by_beam, problem.users, np.bool_(True), problem.beams, problem.selected)
    return 1
