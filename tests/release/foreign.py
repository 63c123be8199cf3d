"""Other libraries' fits. Iterative ones run to a tight tolerance, so that any version agrees."""

import numpy as np


def statsmodels(name, formula, table, **columns):
    import statsmodels.formula.api as smf

    arrays = {option: table[column] for option, column in columns.items()}
    model = getattr(smf, name)(formula, table, **arrays)
    return model.fit() if name in ("ols", "wls") else model.fit(tol=1e-12, disp=0)


def glm(family, formula, table, **columns):
    import statsmodels.api as sm

    families = {
        "poisson": sm.families.Poisson(),
        "cloglog": sm.families.Binomial(sm.families.links.CLogLog()),
    }
    arrays = {option: table[column] for option, column in columns.items()}
    model = sm.GLM.from_formula(formula, table, family=families[family], **arrays)
    return model.fit(tol=1e-12, tol_criterion="params")


def feols(formula, table, **options):
    import pyfixest

    return pyfixest.feols(formula, table, **options)


def fepois(formula, table):
    import pyfixest

    return pyfixest.fepois(formula, table, iwls_tol=1e-12)


def iv2sls(table):
    from linearmodels.iv import IV2SLS

    exogenous = table[["x", "z"]].assign(const=np.ones(len(table)))
    return IV2SLS(table.demand, exogenous, table.price, table[["cost", "tax"]]).fit()


def absorbing(table):
    from linearmodels.iv import AbsorbingLS

    effects = table[["origin", "year"]].astype("category")
    return AbsorbingLS(table.y, table[["x", "z"]], absorb=effects).fit()
