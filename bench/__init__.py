"""Measurements of dbin and its peers on real data, through SQL. See `python -m bench --help`."""
