"""From the bytes of a file to a table of cells, whatever the format and however people saved it."""
