"""The Stein methods, which move particles with no Metropolis step."""
