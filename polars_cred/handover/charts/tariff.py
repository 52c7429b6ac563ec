"""A tariff's relativities, and the lift of any fit."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import cycle
from typing import Any

import polars as pl

from polars_cred.common import arguments
from polars_cred.common.arguments import Names
from polars_cred.handover import summary
from polars_cred.handover.charts import common, curves
from polars_cred.handover.charts.common import BLUE, NORMAL_95, ORANGE, ROW, WIDTH, source
from polars_cred.results.keys.labels import joined_text
from polars_cred.results.lift import SUMS, fitted_lift, in_bands
from polars_cred.results.record import Record
from polars_cred.results.relativities.portfolios import Base, relativities, stacked
from polars_cred.results.terms.term import TermShape

relativity, observed = pl.col("relativity"), pl.col("observed")
# Curves and heat maps are drawn for so many of the largest portfolios.
_MOST_PORTFOLIOS = 6
# A numeric factor that is not smooth is drawn along an axis too, up to this many levels. With more,
# its numbers are probably codes.
_MOST_ALONG = 130
_MOST_LEVELS = 20

# From a title and one portfolio's rows of a term to its panel.
_Draw = Callable[[Any, str, pl.DataFrame, Record], Any]


def _own_panel(rows: pl.DataFrame, most: int | None) -> _Draw | None:
    """How a term is drawn, or None if its levels are listed. This is the charts' one dispatch."""
    match TermShape(rows["shape"][0]):
        case TermShape.ORDERED:
            return curves.curve
        case TermShape.INTERACTION:
            return curves.heat_map
        case _:
            many = most is None and _MOST_LEVELS < rows["level"].n_unique() <= _MOST_ALONG
            are_numbers = not rows["position"].has_nulls()
            return partial(curves.curve, is_smooth=False) if many and are_numbers else None


def relativities_chart(
    alt: Any, record: Record, most: int | None, base: Base, factors: Names | None
) -> Any:
    table, multiply = stacked(relativities(record, base)), record.predictor.multiplies
    by, names = table.columns[: len(record.by)], table["factor"].unique(maintain_order=True)
    chosen = names.to_list() if factors is None else arguments.names("factors", factors)
    for name in chosen:
        arguments.choice("factors", name, names.to_list())
    own, centre = (
        pl.col("observed_modifier"),
        pl.col("indicated" if record.indicated else "relativity"),
    )
    at_base, margin = (
        own.filter("is_base").first().over(*by, "factor"),
        NORMAL_95 * pl.col("std_error"),
    )
    # With one factor there is nothing to adjust for, and a fit from an earlier release cannot.
    is_adjusted = len(names) > 1 and all(
        term.adjusted is not None or term.has_own_bands
        for part in record.each_part
        for term in part.predictor.factors
    )
    table = table.with_columns(is_adjusted=is_adjusted)
    portfolio = joined_text([table[key] for key in by], " / ") if by else pl.lit("")
    table = table.with_columns(
        label=common.inert_labels(
            joined_text([*(table[key] for key in by), table["level"]], " / ")
        ),
        portfolio=portfolio,
        observed="adjusted" if is_adjusted else own / at_base if multiply else own - at_base,
        lower=centre / margin.exp() if multiply else centre - margin,
        upper=centre * margin.exp() if multiply else centre + margin,
    ).drop(by)

    listed, drawn = {}, {}
    for name in chosen:
        kinds = table.filter(factor=name).group_by("shape", "is_off_curve", maintain_order=True)
        for (shape, is_off), rows in sorted(kinds, key=lambda each: bool(each[0][1])):
            key = f"{name}, off the curve" if is_off else name, shape
            if not is_off and (draw := _own_panel(rows, most)):
                drawn[key] = list(_by_portfolio(alt, name, rows, record, draw))
                continue
            shown = common.heaviest(
                rows["weight"] + rows["is_base"] * rows["weight"].max(), most or _MOST_LEVELS
            )
            note = common.left_out(rows["weight"], shown, f"The largest {len(shown)}")
            listed[key], drawn[key] = (common.drawable(rows[shown], multiply), note), []
    if listed:
        x = common.relativity_axis(alt, pl.concat(rows for rows, _ in listed.values()), multiply)
        drawn |= {key: [_panel(alt, key[0], *each, x, multiply)] for key, each in listed.items()}
    rated = any(part.predictor.base_rate for part in record.each_part)
    notes = [
        "Against each factor's base level. Bars and bands: 95% intervals"
        + (" of the indicated relativity." if record.indicated else "."),
        f"Observed values are {'' if is_adjusted else 'not '}adjusted for the other factors."
        + " They are relative to the base rate." * rated,
        "Where only some parts have a factor, the observed values are theirs." * bool(record.parts),
        "Points past the scale are drawn at its edge." + " Rates of 0 are not drawn." * multiply,
    ]
    figure = alt.vconcat(*(panel for panels in drawn.values() for panel in panels))
    return figure.resolve_scale(fill="independent").properties(
        title=common.title(alt, summary.title(record), notes)
    )


def _by_portfolio(
    alt: Any, name: str, rows: pl.DataFrame, record: Record, draw: _Draw
) -> Iterator[Any]:
    portfolios = rows.with_columns(label=common.inert_labels(rows["level"])).partition_by(
        "portfolio"
    )
    shown = common.heaviest(
        pl.Series([each["weight"].sum() for each in portfolios]), _MOST_PORTFOLIOS
    )
    for own in (portfolios[index] for index in shown):
        title = f"{name}, for {own['portfolio'][0]}" if own["portfolio"][0] else name
        if len(shown) < len(portfolios):
            title += f" (one of the largest {len(shown)} of {len(portfolios):,} portfolios)"
        yield draw(alt, title, own, record)


def _panel(alt: Any, name: str, rows: pl.DataFrame, note: str, x: Any, multiply: bool) -> Any:
    order = alt.Scale(domain=rows["label"].unique(maintain_order=True).to_list())
    axis = alt.Axis(title=None, minExtent=90, grid=True, gridOpacity=0.4)
    y, series = alt.Y("label:N", scale=order, axis=axis), common.series(rows)
    levels = source(alt, rows.select("label", "weight", "lower", "upper"))
    points = source(alt, rows.unpivot(list(series)[::-1], index=["label", "weight", "z"]))
    effects = alt.layer(
        source(alt, pl.DataFrame({"neutral": [float(multiply)]}))
        .mark_rule(color="#999999")
        .encode(alt.X("neutral:Q", **x)),
        levels.mark_rule(color=BLUE, opacity=0.3, strokeWidth=6).encode(
            alt.X("lower:Q", **x), alt.X2("upper:Q"), y
        ),
        points.mark_point(filled=True, size=60, opacity=0.9).encode(
            alt.X("value:Q", **x),
            y,
            *common.marks(alt, series),
            tooltip=["label:N", "variable:N", "value:Q", "z:Q", "weight:Q"],
        ),
    ).properties(title=common.title(alt, name, [note]), width=WIDTH, height=alt.Step(ROW))
    weights = levels.mark_bar(color="#c4c4c4").encode(
        alt.X("weight:Q", axis=alt.Axis(format="~s", tickCount=3)),
        alt.Y("label:N", scale=order, axis=None),
    )
    return alt.hconcat(effects, weights.properties(width=110, height=alt.Step(ROW)), spacing=12)


def lift(alt: Any, record: Record, most: int | None, bands: pl.DataFrame | None) -> Any:
    note = "Bands of equal weight, from the lowest estimates to the highest."
    if bands is None:
        if (narrow := fitted_lift(record)) is None:
            raise ValueError("This fit has no observed rates beside its estimates. Pass `bands`.")
        bands = in_bands(narrow.rename({"band": "order"}), [], most or 10)
        note += " On the fitted data, which flatters a model."
    elif (
        not isinstance(bands, pl.DataFrame)
        or ["band", *SUMS] not in (bands.columns[:4], bands.columns[1:5])
        or bands.columns[0] not in ("band", "estimate")
    ):
        raise TypeError(
            "`bands` takes a DataFrame from actual_to_expected(..., bands=), without `by`."
        )
    else:
        note = "Bands of equal weight."
    rates = bands.with_columns(pl.col("actual", "expected") / pl.col("weight"))
    names = common.inert_labels(rates["estimate"]) if "estimate" in rates else pl.lit("expected")
    actual = rates.group_by("band", maintain_order=True).agg(
        value=pl.first("actual"), spread=pl.max("actual") - pl.min("actual")
    )
    if (actual["spread"] > 1e-9 * actual["value"].abs()).any():
        raise ValueError("To draw several estimates, cut their bands by one `order`.")
    rates = pl.concat(
        [
            rates.select("band", value="expected", variable=names),
            actual.select("band", "value", variable=pl.lit("actual")),
        ]
    )
    looks = cycle([(BLUE, "circle"), (common.GREY, "square"), ("#3a9a5b", "triangle-up")])
    series = dict(zip(rates["variable"].unique(maintain_order=True), looks, strict=False))
    colour, shape = common.marks(alt, series | {"actual": (ORANGE, "diamond")})
    lines = source(alt, rates).encode(
        alt.X("band:O", axis=alt.Axis(labelAngle=0)),
        alt.Y("value:Q", axis=alt.Axis(title=common.measure(record))),
        colour,
    )
    points = lines.mark_point(filled=True, size=70, opacity=1).encode(
        shape, tooltip=["band:O", "variable:N", "value:Q"]
    )
    return alt.layer(lines.mark_line(), points).properties(
        title=common.title(alt, "Lift", [note]), width=WIDTH
    )
