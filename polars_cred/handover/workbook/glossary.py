"""The library's names in a reviewer's words."""

from polars_cred.results.record import Record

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
    "claims": "the level's number of claims",
    "observed": "the level's own mean, not adjusted for the other factors",
    "z": "the credibility: 1 where the level's experience counts in full",
    "relativity": "the level's rate against the base level's: a factor, or an amount to add",
    "std_error": "its standard error; for a factor, of its logarithm (0.05 is about 5%)",
    "base_premium": "the rate of a risk that has the base level of every factor",
    "indicated": "the relativity that the data gave, before any selection",
    "base_level": "the level against which this relativity is measured",
    "position": "an ordered level as a number. A value between two levels is priced between them",
    "base_value": "the value of a regressor at which the base premium holds",
    "slope": "a regressor's change for one more unit, on the log scale where effects multiply",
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
    "curve_variance": "How much the curve changes from a level to its neighbour",
    "bend_variance": "How far the curve bends away from a straight line",
    "early_variance": "How much the curve changes at its start, as with young drivers",
    "trend_variance": "The square of the likely rise from the first level to the last",
    "reml": "1 if the histories were so unequal that REML was used",
    "iterations": "The steps that the solver took",
}
_ON_A_BASE_RATE = {
    "collective": "The factor on the base rate for a risk without experience of its own",
    "within_variance": "How much actual over expected varies by chance, for an expected loss of 1",
    "between_variance": "How much the true factors on the base rate differ",
    "k": "The expected loss, weight times base rate, that earns a credibility of one half",
    "cap": "The limit on one observation, as a multiple of its base rate",
    "loading": "What every risk pays for the losses above the limits, as a share of its base rate",
}
_IN_A_TARIFF = {
    "collective": "The rate where every effect is 1. It is not the base premium",
    "between_variance": "How much the levels' true effects differ, apart from any curve",
    "loading": "The factor on all rates that pays for the losses above the cap",
}


def meanings(record: Record) -> dict[str, str]:
    """Of the parameters of a fit that is no product of fits."""
    if not record.predictor.factors:
        return PARAMETERS if record.predictor.base_rate is None else PARAMETERS | _ON_A_BASE_RATE
    texts = PARAMETERS | _IN_A_TARIFF
    if not record.predictor.multiplies:
        texts["collective"] = "The rate where every effect is 0. It is not the base premium"
    if record.predictor.base_rate is not None:
        texts["collective"] = "The factor on the base rate where every effect is 1"
    return texts


def column_meanings(record: Record, columns: list[str]) -> list[str]:
    """For the sheet of relativities."""
    texts = dict(RELATIVITIES)
    if any(part.predictor.base_rate for part in record.each_part):
        texts["observed"] += " or for the base rate"
        texts["relativity"] += ", on top of the base rate"
        texts["base_premium"] += ", before it is multiplied by the risk's base rate"
    if any(term.has_neighbours for part in record.each_part for term in part.predictor.factors):
        texts["z"] += ". On a curve or a map, the rest goes to its neighbours' experience"
    if record.parts:
        texts["weight"] += ". For a factor of the severity alone it is claims"
        texts["observed"] += ". It is blank unless every part has the factor"
        texts["z"] += ". It is blank where the parts differ: each has its own column"
    return [f"{name}: {text}" for name, text in texts.items() if name in columns]
