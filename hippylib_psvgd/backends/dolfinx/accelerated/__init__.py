"""The FEniCSx side of accelerated solves: its forms, and the kernels that FFCx compiles."""
