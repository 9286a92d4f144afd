"""Figure 6: the bounds on the initial counts of a geometric basis close in on the truth."""

import matplotlib.pyplot as plt
from common import save

from trawlkit import ExpTrawl, Geometric, TrawlModel

path = TrawlModel(Geometric(total=3, eta=0.5), ExpTrawl(phi=0.5)).simulate(100, rng=2)
results = TrawlModel(Geometric(), ExpTrawl()).fit(path, "bounds")
print(results.params)

figure, axes = plt.subplots(2, 2, figsize=(11, 6), layout="constrained")
results.plot_path(axes[0, 0])
results.plot_initial_bounds(axes.flat[1:])
save(figure, "initial_bounds")
