"""The programs in models/, as they are run, against Model.sample on the notebook's model."""

import runpy

from cases import ROOT

TERMS = ["log(y60)", "log(saving)", "log(labour_growth + 0.05)"]
GROWTH = "log(labour_growth + 0.05)"
INVESTMENT = "log(investment_share/(labour_growth + 0.05))"


def basile(bsp, program):
    from bayespatial.cli import DEMO_FORMULA

    rows = {"tau_age[0]": "tau[s(age)]", "tau_lotsize[0]": "tau[s(log(lotsize))]"}
    rows |= {name: name for name in ("rho", "sigma", "baths")}
    model = bsp.Model(DEMO_FORMULA, program["houses"], lag=program["W"], robust=False)
    return model.sample(seed=1), rows


def debarsy_ertur(bsp, program):
    """The program's last draws are those for trade."""
    formula = f"ln_tfp ~ {INVESTMENT} + log(rd_share) + {GROWTH}"
    selection = bsp.select_weights(formula, *program["load"](), robust=False, seed=1)
    rows = {"investment": INVESTMENT, "rd": "log(rd_share)", "labour": GROWTH}
    return selection.fits["trade"], rows | {"rho": "rho", "sigma": "sigma"}


def koroglu_sun(bsp, program):
    countries = program["load"]()[0]
    lag = bsp.Decay.from_coords(countries, coords=("lon", "lat"), lonlat=True)
    formula = f"growth ~ {' + '.join(TERMS)} + W(log(y60))"
    rows = {name: name for name in ("rho", "distance_scale", "sigma")}
    rows |= {f"alpha[{j}]": f"alpha[{j + 2}]" for j in range(3)}
    rows |= {f"beta[{j}]": term for j, term in enumerate(TERMS)}
    rows |= {"tau_m": "tau[W(log(y60))]", "tau[0]": "tau[s(log(openness))]"}
    model = bsp.Model(formula, countries, lag=lag, varying="s(log(openness))", robust=False)
    return model.sample(seed=1), rows


PROGRAMS = {own.__name__: own for own in (basile, debarsy_ertur, koroglu_sun)}


def run(name):
    program = runpy.run_path(str(ROOT / "models" / f"{name}.py"), run_name="__main__")
    idata = program["idata"]
    fit, rows = PROGRAMS[name](program["bsp"], program)
    names = list({row.partition("[")[0] for row in rows})
    plain = program["az"].summary(idata, names, round_to="none").loc[list(rows)].rename(index=rows)
    ours = fit.summary().loc[plain.index]
    error = (plain["mcse_mean"] ** 2 + ours["sd"] ** 2 / ours["ess_bulk"]) ** 0.5
    return {
        "divergences": int(idata.sample_stats["diverging"].sum()),
        "largest R-hat": f"{plain['r_hat'].max():.3f}",
        "least ESS": plain["ess_bulk"].min(),
        "worst gap, in Monte Carlo errors": ((ours["estimate"] - plain["mean"]) / error)
        .abs()
        .max(),
    }
