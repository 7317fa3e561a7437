"""Measure detectors' error rates. `python evaluate.py --help` lists the keys."""

from unfolded_bp.cli.launch import evaluate

if __name__ == "__main__":
    evaluate()
