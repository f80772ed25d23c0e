import numpy as np
import pandas as pd

import bayespatial as bsp

# Some of the houses that were sold in Lucas County, Ohio, in 1995.
houses, xy = bsp.datasets.lucas(1995).iloc[::12], ("east", "north")
W = bsp.Weights.knn(houses, xy, k=6)
candidates = {"near": W, "wide": bsp.Weights.knn(houses, xy, k=50)}

formula = "log(price) ~ log(livingarea) + age"
model = bsp.Model(formula, houses, lag=W)
fit, ml = model.sample(seed=1), model.estimate("ml")

# The same houses, with prices that are simulated from a lag on W.
truth = {"rho": 0.6, "sigma": 0.2, "Intercept": -1.0, "log(livingarea)": 0.8, "age": -0.8}
simulated = bsp.simulate(model, truth, seed=1).data

# A simulated dynamic panel of the same units.
rng = np.random.default_rng(1)
cells = pd.MultiIndex.from_product([houses.index, range(2001, 2011)], names=["id", "year"])
noise = pd.DataFrame(rng.normal(size=(len(cells), 2)), cells, ["x", "y"])
dynamic = bsp.Model("y ~ L(y) + x + fe(id)", noise, lag=W)
panel = bsp.simulate(dynamic, {"rho": 0.3, "L(y)": 0.4, "x": 1.0, "sigma": 1.0}, seed=1)
panel_fit = panel.model.estimate("ml")

# The same units under a policy, which some of them adopt in 2008 or 2009.
first = pd.Series(np.resize([2008, 2009, np.nan], len(houses)), houses.index, name="first")
policy = noise.join(first)
policy["y"] += policy["first"] <= cells.get_level_values("year")
staggered = "y ~ event(first, before=2) + fe(id) + fe(year)"
policy_fit = bsp.Model(staggered, policy, lag=W).estimate("ml")

# Simulated countries, in which growth and foreign investment (fdi) drive each other.
saving, schooling, u, v = rng.normal(0, [[1], [1], [0.5], [0.5]], (4, 200))
corruption, region = rng.uniform(size=200), rng.choice(["north", "south"], 200)
effect = 0.8 - 0.6 * corruption  # of fdi on growth
growth = (effect * (schooling + v) + saving + u) / (1 - 0.3 * effect)
countries = pd.DataFrame({"growth": growth, "fdi": 0.3 * growth + schooling + v}).assign(
    saving=saving, schooling=schooling, corruption=corruption, region=region
)

equations = {"growth": "growth ~ fdi + saving", "fdi": "fdi ~ growth + schooling"}
system = bsp.System(equations, countries, varying="s(corruption)", noise="normal")
system_fit, gmm = system.sample(seed=1), system.estimate("local_gmm", seed=1)
