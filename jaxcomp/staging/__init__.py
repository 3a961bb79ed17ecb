"""Tracing users' functions, the cache of programs, batching rules, and XLA's ways on CPUs."""
