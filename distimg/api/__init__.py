"""The commands as Python functions; see docs/python.md. `distimg` itself exports them."""
