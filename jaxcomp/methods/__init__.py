"""The methods, one to a file. Each holds the mathematics only; `core.driver` runs them."""
