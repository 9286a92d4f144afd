"""An estimate as people read it.

`plots` draws the pictures with the primitives of `drawing`. `report` words the summary, and puts both on one page.
"""
