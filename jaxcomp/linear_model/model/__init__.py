"""What the engine solves: a matrix, a loss and a penalty, and the gap that certifies a point."""
