"""Throwaway PostgreSQL servers, vector loading and exact answers, for the tests, the benchmarks and the demo."""
