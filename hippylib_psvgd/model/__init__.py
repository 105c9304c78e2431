"""What a method may ask of a model, and the targets that wrap a target."""
