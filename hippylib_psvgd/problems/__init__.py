"""Ready-made problems, one module each: elliptic, linear, membrane, diffusion, logistic, covid."""
