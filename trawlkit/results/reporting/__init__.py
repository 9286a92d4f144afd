"""An estimate as people read it.

`describe` decides what a summary says, `plots` draws the pictures with the primitives of `drawing`, and `report` puts
both on one HTML page.
"""
