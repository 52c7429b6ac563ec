"""The library's names in a reviewer's words."""

COLUMNS = {
    "n": "the number of observations",
    "weight": "the volume of experience, such as exposure",
    "observed": "the risk's own mean, for a unit of weight",
    "estimate": "the rate for a unit of weight",
    "z": "the credibility: the share that the risk's own experience gets",
    "complement": "the rate that gets the rest",
    "std_error": "the typical error of the estimate, if the parameters are right",
    "base_rate": "the existing rate, as a mean over the risk's rows",
    "modifier": "the factor on the base rate",
    "volume": "the volume that is set against the standard",
    "robust_mean": "the risk's mean once large values are limited",
    "truncation_point": "the limit on one observation",
    "truncated_loss": "the loss above that limit",
    "loading": "what every risk pays for the losses above the limits",
}
RELATIVITIES = {
    "weight": "the level's volume of experience, such as exposure",
    "observed": "the level's own mean, not adjusted for the other factors",
    "z": "the credibility: 1 where the level's experience counts in full",
    "relativity": "the level's rate against the base level's: a factor, or an amount to add",
    "std_error": "its standard error; for a factor, of its logarithm (0.05 is about 5%)",
    "base_premium": "the rate of a risk that has the base level of every factor",
}
PARAMETERS = {
    "collective": "The rate of a risk without experience of its own",
    "within_variance": "How much an observation of unit weight varies by chance",
    "dispersion": "How much an observation of unit weight varies, relative to its mean",
    "between_variance": "How much the true rates differ",
    "between_variance_raw": "The same, before a negative estimate is set to 0",
    "between_covariance": "How two coefficients, or two kinds of mean, vary together",
    "k": "The weight that earns a credibility of one half",
    "rho": "How much of a risk's difference lasts for one unit of time",
    "standard": "The volume that earns full credibility",
    "slope": "The change for one more unit, on the log scale where effects multiply",
    "barycentre": "The regressor's weighted mean",
    "cap": "The limit on one observation",
    "loading": "What every risk pays for the losses above the limits",
    "last_period": "The last period with weight",
    "step": "The usual time between periods",
    "iterations": "The steps that the solver took",
}
