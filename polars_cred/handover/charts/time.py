"""Charts along time: each risk's trend, and how much each past period counts."""

from typing import Any

import polars as pl

from polars_cred.handover.charts import common
from polars_cred.handover.charts.common import BLUE, ROW, WIDTH, source
from polars_cred.results.keys.labels import as_text, joined_text, portfolio_of_rows
from polars_cred.results.record import Record
from polars_cred.results.terms.lookups import RiskSlope

_MILLISECONDS_A_DAY = 86_400_000
# How far the forecast goes, as a share of the time observed.
_AHEAD = 0.25


def trend(alt: Any, record: Record, most: int) -> Any:
    """Lines through the barycentre, along the first regressor."""
    slopes = [term for term in record.predictor.terms if isinstance(term, RiskSlope)]
    slope, table = slopes[0], record.table
    regressor, shown = slope.regressor, common.heaviest(table["weight"], most)
    rows = (
        common.labelled(record, shown)
        .select("label", "estimate")
        .with_columns(row=shown, slope=table[f"{regressor}_slope"][shown])
    )
    portfolio = portfolio_of_rows(table, len(record.by))[shown]

    def parameter(name: str, term: str = regressor) -> pl.Series:
        return pl.Series(record.parameter(name, term), nan_to_null=True)[portfolio]

    rows = rows.with_columns(
        **{name: parameter(name) for name in ("barycentre", "lowest", "highest")}
    )
    level = parameter("collective", "intercept")
    if record.arguments.get("intercept") == "'origin'":
        names = (term.regressor for term in slopes)
        level = sum(
            (parameter("collective", name) * parameter("barycentre", name) for name in names), level
        )
    collective = rows.with_columns(
        estimate=level, slope=parameter("collective"), row=portfolio
    ).unique("row", maintain_order=True)
    collective = collective.with_columns(label=pl.format("collective {}", "row"))
    unit = _MILLISECONDS_A_DAY if slope.is_date else 1

    def lines(rows: pl.DataFrame) -> Any:
        low, high = pl.col("lowest"), pl.col("highest")
        ends = [
            ("fitted", low),
            ("fitted", high),
            ("forecast", high),
            ("forecast", high + _AHEAD * (high - low)),
        ]
        on_line = pl.col("estimate") + pl.col("slope") * (pl.col("x") - pl.col("barycentre"))
        points = pl.concat(rows.with_columns(part=pl.lit(part), x=x) for part, x in ends)
        return source(alt, points.select("label", "part", pl.col("x") * unit, estimate=on_line))

    axis = alt.Axis(title=common.inert(regressor))
    if slope.is_date:
        x = alt.X("x:T", axis=axis, scale=alt.Scale(type="utc"))
    else:
        whole = (rows["highest"] == rows["highest"].round()).all() and (
            rows["highest"] - rows["lowest"] > 2
        ).all()
        axis.format, axis.tickCount, axis.tickMinStep = "~f", 8, int(whole) or alt.Undefined
        x = alt.X("x:Q", axis=axis, scale=alt.Scale(zero=False, nice=False, padding=8))
    y = alt.Y(
        "estimate:Q", scale=alt.Scale(zero=False), axis=alt.Axis(title=common.measure(record))
    )
    colour = alt.Color(
        "label:N",
        scale=alt.Scale(domain=rows["label"].unique(maintain_order=True).to_list()),
        legend=alt.Legend(title=common.key_title(record)),
    )
    dash = alt.StrokeDash(
        "part:N", scale=alt.Scale(domain=["fitted", "forecast"], range=[[1, 0], [5, 4]]), title=None
    )
    layers = [
        lines(rows)
        .mark_line(strokeWidth=2)
        .encode(x, y, colour, dash, tooltip=["label:N", "estimate:Q"]),
        lines(collective)
        .mark_line(strokeWidth=3.5, color="black")
        .encode(x, y, dash, detail="label:N"),
    ]
    if record.observed_points is not None:
        seen = record.observed_points.join(rows.select("row", "label"), on="row").sort("row", "x")
        points = source(
            alt, seen.select("label", "weight", pl.col("x") * unit, estimate="observed")
        )
        layers.append(
            points.mark_circle(size=28, opacity=0.7).encode(
                x, y, colour, tooltip=["label:N", "estimate:Q", "weight:Q"]
            )
        )
    notes = [
        common.left_out(table["weight"], shown, f"The largest {len(shown)}"),
        "Points were observed. The black line is the collective's.",
        "Other regressors are at their means." * (len(slopes) > 1),
    ]
    return alt.layer(*layers).properties(title=common.title(alt, record.title, notes), width=WIDTH)


def history(alt: Any, record: Record, most: int) -> Any:
    if not record.levels:
        raise ValueError("No period has weight, so there is no history to show.")
    ((name, periods),), width = record.levels.items(), len(record.by)
    rows = pl.DataFrame(
        {
            "period": common.inert_labels(as_text(periods[:, width])),
            "share": periods[:, -1],
            "portfolio": portfolio_of_rows(periods, len(record.by)),
        }
    )
    rows = rows.with_columns(
        label=common.inert_labels(joined_text(periods.get_columns()[:width], " / "))
        if width
        else pl.lit("")
    )
    weights = record.balance["weight"].filter(record.balance["weight"] > 0)
    shown = common.heaviest(weights, most)
    panels = []
    for own in rows.filter(pl.col("portfolio").is_in(shown.implode())).partition_by("portfolio"):
        bars = (
            source(alt, own.select("period", "share"))
            .mark_bar(color=BLUE)
            .encode(
                alt.X(
                    "period:O",
                    sort=None,
                    axis=alt.Axis(
                        title=common.inert(name),
                        labelOverlap=True,
                        labelAngle=-45 * (own["period"].str.len_chars() > 4).any(),
                    ),
                ),
                alt.Y("share:Q", axis=alt.Axis(title="share of the estimate", format="%")),
                tooltip=["period:N", alt.Tooltip("share:Q", format=".1%")],
            )
        )
        rest = f"The collective has the other {1 - own['share'].sum():.0%}."
        panels.append(
            bars.properties(
                title=common.title(alt, own["label"][0], [rest]),
                width=WIDTH,
                height=11 * ROW,
            )
        )
    notes = [
        "For the next period, as a mean over the risks by their weight.",
        common.left_out(weights, shown, f"The largest {len(shown)} portfolios"),
    ]
    return alt.vconcat(*panels).properties(
        title=common.title(alt, "How much each past period counts", notes)
    )
