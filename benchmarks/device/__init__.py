"""Check and time jaxcomp on JAX's default device, in minutes and without peers."""
