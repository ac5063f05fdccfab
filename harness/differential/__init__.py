"""The differential test: seeded statements on several connections, with each search checked against a sequential scan.

One thread sends each statement, and goes on once it has ended or waits for a lock. The checks are SQL functions that
raise an error, so a run is a list of statements, and fails at any error that its statement does not allow.
"""
