"""From the bytes of a file to a table of cells, whatever the format and however people saved it.

Nothing here knows what a column means. Each row keeps the number of its line, so that any later error can name it.
"""
