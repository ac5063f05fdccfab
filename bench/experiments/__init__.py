"""One module an experiment: its docstring is its help, and `run(session)` yields the rows of its table."""
