"""Result and checkpoint files: versioned HDF5, written atomically, with no pickle."""
