"""The lasso: operators, the certificate, working sets, batches and paths."""
