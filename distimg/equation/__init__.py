"""The measurement equation, block by block and with no cluster; see docs/architecture.md."""
