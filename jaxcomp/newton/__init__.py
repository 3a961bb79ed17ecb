"""The Newton step, the variables' scales, and the verdict on a point."""
