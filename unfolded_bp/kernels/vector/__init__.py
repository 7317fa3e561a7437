"""The vector type, memory, compiling and threads: all that reaches into Numba or PyTorch."""
