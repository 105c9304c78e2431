"""The sparse factor, its ordering, and compiling C++. Nothing here needs FEniCS."""
