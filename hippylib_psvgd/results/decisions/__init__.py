"""What a posterior is for: where to measure next, which data to doubt, how likely a failure is."""
