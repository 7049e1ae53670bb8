"""Every paper that a methods paragraph may cite, by the words that cite it."""

import re

_JASA = "Journal of the American Statistical Association"
PAPERS = {
    "Barnea et al. 2006": "Barnea, O., Solow, A. R. and Stone, L. (2006). On fitting a model to a population time "
    "series with missing values. Israel Journal of Ecology and Evolution 52, 1.",
    "Cavanaugh and Shumway 1997": "Cavanaugh, J. E. and Shumway, R. H. (1997). A bootstrap variant of AIC for "
    "state-space model selection. Statistica Sinica 7, 473.",
    "Chung et al. 2013": "Chung, Y., Rabe-Hesketh, S., Dorie, V., Gelman, A. and Liu, J. (2013). A nondegenerate "
    "penalized likelihood estimator for variance parameters in multilevel models. Psychometrika 78, 685.",
    "Cook and Stefanski 1994": "Cook, J. R. and Stefanski, L. A. (1994). Simulation-extrapolation estimation in "
    f"parametric measurement error models. {_JASA} 89, 1314.",
    "Dennis et al. 2006": "Dennis, B., Ponciano, J. M., Lele, S. R., Taper, M. L. and Staples, D. F. (2006). "
    "Estimating density dependence, process noise, and observation error. Ecological Monographs 76, 323.",
    "Ellner et al. 2002": "Ellner, S. P., Seifu, Y. and Smith, R. H. (2002). Fitting population dynamic models to "
    "time-series data by gradient matching. Ecology 83, 2256.",
    "Gneiting and Raftery 2007": "Gneiting, T. and Raftery, A. E. (2007). Strictly proper scoring rules, prediction, "
    f"and estimation. {_JASA} 102, 359.",
    "Holmes et al. 2012": "Holmes, E. E., Ward, E. J. and Wills, K. (2012). MARSS: multivariate autoregressive "
    "state-space models for analyzing time-series data. The R Journal 4, 11.",
    "Ionides 2011": 'Ionides, E. L. (2011). Discussion of "Feature matching in time series modeling" by Y. Xia and '
    "H. Tong. Statistical Science 26, 49.",
    "Ionides et al. 2015": "Ionides, E. L., Nguyen, D., Atchadé, Y., Stoev, S. and King, A. A. (2015). Inference for "
    "dynamic and latent variable models via iterated, perturbed Bayes maps. Proceedings of the National Academy of "
    "Sciences 112, 719.",
    "Ionides et al. 2017": "Ionides, E. L., Bretó, C., Park, J., Smith, R. A. and King, A. A. (2017). Monte Carlo "
    "profile confidence intervals for dynamic systems. Journal of the Royal Society Interface 14, 20170126.",
    "Ives et al. 2003": "Ives, A. R., Dennis, B., Cottingham, K. L. and Carpenter, S. R. (2003). Estimating community "
    "stability and ecological interactions from time-series data. Ecological Monographs 73, 301.",
    "Minka 2001": "Minka, T. P. (2001). Expectation propagation for approximate Bayesian inference. Uncertainty in "
    "Artificial Intelligence 17, 362.",
    "Stoffer and Wall 1991": "Stoffer, D. S. and Wall, K. D. (1991). Bootstrapping state-space models: Gaussian "
    f"maximum likelihood estimation and the Kalman filter. {_JASA} 86, 1024.",
    "Sutherland et al. 2010": "Sutherland, K. R., Beet, A. R. and Solow, A. R. (2010). Re-analysis of a salp "
    "population time-series. Marine Ecology Progress Series 418, 147.",
    "Tierney and Kadane 1986": "Tierney, L. and Kadane, J. B. (1986). Accurate approximations for posterior moments "
    f"and marginal densities. {_JASA} 81, 82.",
    "Vehtari et al. 2024": "Vehtari, A., Simpson, D., Gelman, A., Yao, Y. and Gabry, J. (2024). Pareto smoothed "
    "importance sampling. Journal of Machine Learning Research 25(72), 1.",
    "Wood 2010": "Wood, S. N. (2010). Statistical inference for noisy nonlinear ecological dynamic systems. Nature "
    "466, 1102.",
    "Wooldridge 2005": "Wooldridge, J. M. (2005). Simple solutions to the initial conditions problem in dynamic, "
    "nonlinear panel data models with unobserved heterogeneity. Journal of Applied Econometrics 20, 39.",
    "Xia and Tong 2011": "Xia, Y. and Tong, H. (2011). Feature matching in time series modeling. Statistical Science "
    "26, 21.",
}


def cited(text: str) -> list[str]:
    """The papers that a text cites, as in "(Wood 2010)" or "Wood (2010)"."""
    plain = re.sub(r"\((?=\d{4}\))", "", text)
    return [paper for words, paper in PAPERS.items() if words in plain]
