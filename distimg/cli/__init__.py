"""The command line: arguments in, messages and progress out."""
