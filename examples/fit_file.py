"""Fit the Skellam model to a file of times and integer levels, such as an order book's imbalance.

Usage: python examples/fit_file.py FILE
"""

import argparse

from trawlkit import ExpTrawl, Skellam, TrawlModel, read_series

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file", help="a table with a column of times and a column of levels that move by one")
path = read_series(parser.parse_args().file)

print(TrawlModel(Skellam(), ExpTrawl()).fit(path).summary())
