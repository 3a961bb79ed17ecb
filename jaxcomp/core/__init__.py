"""The loop, its results, and the pieces that every method is built from."""
