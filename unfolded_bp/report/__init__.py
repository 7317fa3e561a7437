"""What a run shows and leaves behind: tables, figures, TensorBoard and result files."""
