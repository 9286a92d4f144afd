"""From a file of trades to a picture of the price and the efficient price.

Usage: python examples/efficient_price.py FILE --tick 0.25
"""

import argparse

import matplotlib.pyplot as plt

from trawlkit import ExpTrawl, FiniteBasis, FleetingPriceModel, read_series

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("file", help="a table with a column of times and a column of prices")
parser.add_argument("--tick", type=float, required=True, help="the tick size")
parser.add_argument("--output", default="efficient_price.png", help="where to save the picture")
arguments = parser.parse_args()

# A move and its reversal at one timestamp would make the likelihood unbounded, so keep the last price of each.
trades = read_series(arguments.file, tick=arguments.tick, ties="last", kind="events")
results = FleetingPriceModel(FiniteBasis(), ExpTrawl()).fit(trades)
print(results.summary())

figure, (top, bottom) = plt.subplots(2, figsize=(10, 7), layout="constrained")
middle = len(trades) // 2
results.plot_efficient_price(top, window=(trades.index[middle], trades.index[min(middle + 80, len(trades) - 1)]))
results.plot_signature(bottom)
figure.savefig(arguments.output, dpi=120)
