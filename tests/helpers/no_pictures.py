"""For `imports=[...]` in a command that a test starts: drawing would take most of its time."""

from unfolded_bp.report import board, curves

curves.save_figures = board.TrainingBoard.log = lambda *_: None
