"""The neighbayes contestant of speed.py: python speed_neighbayes.py FOLDER"""

import json
import sys
import time
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
from libpysal.graph import read_gal
from neighbayes.models import SAR

folder = Path(sys.argv[1])
houses = pd.read_csv(folder / "houses.csv")
houses.index += 1
houses[["price", "lotsize", "livingarea"]] = np.log(houses[["price", "lotsize", "livingarea"]])
graph = read_gal(folder / "weights.gal").transform("r")
assert list(graph.unique_ids) == list(houses.index)

started = time.perf_counter()
model = SAR(formula="price ~ age + I(age**2) + lotsize + livingarea + baths", W=graph, data=houses)
idata = model.fit(draws=1000, chains=4, random_seed=1, progressbar=False)
seconds = time.perf_counter() - started
sizes = az.ess(idata, var_names=["rho", "beta", "sigma"])
least = min(float(own.min()) for own in sizes.values())
print(json.dumps({"seconds": seconds, "rho": float(idata.posterior["rho"].mean()), "ess": least}))
