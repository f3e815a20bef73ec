"""Writing products so that they appear whole or not at all."""
