"""What `vmap` makes of a solve."""
