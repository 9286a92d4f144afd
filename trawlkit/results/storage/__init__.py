"""Saved results.

A file is a ZIP archive of one JSON document and plain arrays. It is written atomically, and reading it runs no code.
"""
