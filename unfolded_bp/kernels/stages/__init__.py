"""The stage kernels. Each module names the `COLUMNS` of the table that its layers fill."""
