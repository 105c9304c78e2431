"""Problems in which the noise level, the prior's scale or its correlation length is unknown."""
