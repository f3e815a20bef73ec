"""What the solvers ask of the data. Each is a `Reduction`: one pass, with a result that adds."""
