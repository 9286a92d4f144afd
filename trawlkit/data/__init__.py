"""Event paths, sampled series, and the ways to make them from a user's objects and files."""
