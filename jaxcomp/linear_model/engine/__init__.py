"""The default solver of linear models, as methods for the driver."""
