"""The input rules. Every row, and with `period` every period's sums, gets a status."""

from dataclasses import replace

import polars as pl

from polars_cred.experience.layout import Layout, Rule, describe

# A status from FIRST_FAULT on stands for the rule at that offset in `all_rules`.
OBSERVED, EMPTY, FIRST_FAULT = 0, 1, 2
OVER_THE_PERIOD = ", summed over the period"

status, value, weight, loss = pl.col("status"), pl.col("value"), pl.col("weight"), pl.col("loss")


def all_rules(layout: Layout) -> list[Rule]:
    return [*_row_rules(layout), *_observation_rules(layout), _key_rule(layout)]


def row_status(layout: Layout) -> pl.Expr:
    """The status of a row by itself. Without `period`, only its keys are left to check."""
    rules = _row_rules(layout)
    ordinary = loss.is_finite() & weight.is_finite()
    if layout.period is None:
        rules += _observation_rules(layout)
        ordinary &= weight > 0
    own_rules = layout.row_rules + (layout.observation_rules if layout.period is None else ())

    empty = pl.lit(False)
    if layout.is_ratio:
        empty = (weight == 0) | (value.is_null() & (weight.is_null() | (layout.weight is None)))
    elif layout.period is None:
        empty = (weight.fill_null(0) == 0) & (loss.fill_null(0) == 0)
    code_of_row = _first_broken(empty, rules, FIRST_FAULT)
    if layout.covariates:
        return code_of_row
    for rule in own_rules:
        ordinary &= ~rule.broken
    # Polars skips the long branch for a batch in which every row is ordinary.
    if layout.is_ratio:
        ordinary &= weight != 0
    return pl.when(ordinary).then(_code(OBSERVED)).otherwise(code_of_row)


def all_ordinary(batch: pl.DataFrame, rows: pl.LazyFrame, layout: Layout) -> bool:
    """Whether every row is an observation if it is finite. This is far cheaper than a status."""
    inputs = {"value", "weight", *layout.totals}
    if layout.covariates or any(column.has_nulls() for column in batch if column.name in inputs):
        return False
    own_rules = layout.row_rules + (layout.observation_rules if layout.period is None else ())
    checks = [~rule.broken.any() for rule in own_rules]
    if layout.period is None or layout.is_ratio:
        checks.append(weight.min() > 0)
    return not checks or bool(
        rows.select(pl.all_horizontal(checks)).collect(engine="streaming").item()
    )


def period_status(layout: Layout) -> pl.Expr:
    """The status of a period's sums. A claim row without weight is fine if its period has some."""
    first = FIRST_FAULT + len(_row_rules(layout))
    code_of_row = _first_broken((weight == 0) & (loss == 0), _observation_rules(layout), first)
    return pl.when(status == OBSERVED).then(code_of_row).otherwise(status)


def key_status(layout: Layout) -> pl.Expr:
    last = FIRST_FAULT + len(all_rules(layout)) - 1
    broken = _key_rule(layout).broken & (status == OBSERVED)
    return pl.when(broken).then(_code(last)).otherwise(status)


def not_negative(
    layout: Layout, model: str, cure: str = "net recoveries against their claims"
) -> Layout:
    """The layout of a model that needs X ≥ 0."""
    rule = Rule(
        loss < 0,
        f"a negative value in {describe(layout.value)}",
        f"{model} needs observations of at least 0: {cure}.",
        name="not negative",
    )
    return replace(layout, observation_rules=(*layout.observation_rules, rule))


def row_by_row(layout: Layout) -> Layout:
    """A layout that sums its periods, but checks each row as one without `period` would."""
    negative, without_weight, *_ = _observation_rules(replace(layout, period=None))
    has_loss = replace(without_weight, broken=without_weight.broken & (loss.fill_null(0) != 0))
    return replace(layout, row_rules=(*layout.row_rules, negative, has_loss))


def _row_rules(layout: Layout) -> list[Rule]:
    values, weights = _column_names(layout)
    has_weight = weight != 0 if layout.is_ratio else weight > 0
    rules = [
        Rule(~weight.is_finite(), f"NaN or infinity in {weights}", "Correct those weights."),
        Rule(
            ~value.is_finite() | ~loss.is_finite(),
            f"NaN or infinity in {values}",
            "Correct those values.",
        ),
        Rule(
            value.is_null() & has_weight,
            f"a null in {values} with positive weight",
            "Supply the ratio, or set the weight to 0."
            if layout.is_ratio
            else "If a null means no claims, use fill_null(0).",
        ),
    ]
    if layout.is_ratio:
        cause = f"a ratio in {values} with a null weight in {weights}"
        rules.append(Rule(weight.is_null(), cause, "Supply the weight."))
    for ours, name in layout.covariates.items():
        missing = ~pl.col(ours).is_finite().fill_null(False) & (weight != 0)
        rules.append(
            Rule(missing, f"null, NaN or infinity in {describe(name)}", "Supply the value.")
        )
    return rules + list(layout.row_rules)


def _observation_rules(layout: Layout) -> list[Rule]:
    values, weights = _column_names(layout)
    if layout.period is None:
        summed = ""
        hint = ", or give the model a `period` if other rows of the same period make up for it"
    else:
        summed, hint = OVER_THE_PERIOD, ""
        if layout.split_periods and layout.regressors:
            hint = ", or give a claim's row the same regressors as its exposure's"
    return [
        Rule(weight < 0, f"a negative weight in {weights}{summed}", f"Correct the weight{hint}."),
        Rule(
            weight.fill_null(0) == 0,
            f"a loss in {values} without weight in {weights}{summed}",
            f"Supply the weight{hint}.",
        ),
        *layout.observation_rules,
    ]


def _key_rule(layout: Layout) -> Rule:
    missing = pl.any_horizontal(pl.lit(False), *(pl.col(name).is_null() for name in layout.labels))
    return Rule(missing, "a null key or period", "Give those rows a label with fill_null.")


def _column_names(layout: Layout) -> tuple[str, str]:
    return describe(layout.value), describe("weight" if layout.weight is None else layout.weight)


def _first_broken(empty: pl.Expr, rules: list[Rule], first: int) -> pl.Expr:
    code_of_row = _code(OBSERVED)
    for code, rule in reversed(list(enumerate(rules, first))):
        code_of_row = pl.when(rule.broken).then(_code(code)).otherwise(code_of_row)
    return pl.when(empty).then(_code(EMPTY)).otherwise(code_of_row)


def _code(code: int) -> pl.Expr:
    return pl.lit(code, pl.UInt8)
