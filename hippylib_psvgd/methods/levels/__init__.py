"""A corrected coarse model samples, and the fine model weighs its draws."""
