"""One imaging run: from files, through the solvers, to a folder of products."""
