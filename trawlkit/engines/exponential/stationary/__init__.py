"""Event paths of a stationary process.

A size pair's two counts differ by a level that is observed but for its starting value. Given that, the pair's state is
a position in a window of counts. Only the first value of the path ties the pairs' starting levels together.
"""
