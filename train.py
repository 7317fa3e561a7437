"""Learn a detector's parameters. `python train.py --help` lists the keys."""

from unfolded_bp.cli.launch import train

if __name__ == "__main__":
    train()
