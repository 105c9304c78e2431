"""What the two finite element back ends share. It needs PETSc, and no FEniCS."""
