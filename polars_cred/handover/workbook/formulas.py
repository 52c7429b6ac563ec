"""The steps from the parameters to the estimates, as live formulas."""

from collections.abc import Callable, Sequence
from itertools import pairwise

from polars_cred.handover.workbook.writer import Sheet
from polars_cred.results.keys.labels import portfolio_of_rows
from polars_cred.results.record import Record
from polars_cred.results.terms.lookups import Lookup

Span = tuple[int, int]


def add_formulas(
    record: Record, parameters: Sheet, estimates: Sheet, levels: Sequence[Sheet]
) -> bool:
    """Give the sheets their formulas, and say whether this model has any."""
    rated = record.predictor.base_rate is not None
    if rated and ("base_rate" not in record.table or record.table["base_rate"].has_nulls()):
        return False
    book = _Formulas(record, parameters, rated)
    if record.model in ("BuhlmannStraub", "Buhlmann"):
        _buhlmann_straub(book, estimates)
    elif record.model == "LimitedFluctuation":
        _limited_fluctuation(book, estimates)
    elif record.model == "Hierarchical":
        _hierarchy(book, estimates, levels)
    return bool(estimates.formulas)


class _Formulas:
    def __init__(self, record: Record, parameters: Sheet, rated: bool) -> None:
        self.record, self.rated, self._sheet = record, rated, parameters
        table, self.width = record.parameters, len(record.by)
        rows = zip(
            portfolio_of_rows(table, self.width), table["parameter"], table["term"], strict=True
        )
        self._names = list(rows)
        self._rows = {name: row for row, name in enumerate(self._names)}
        self._formulas: dict[str, Callable[[int], str | None]] = {}
        parameters.formulas["value"] = self._formula

    def parameter(self, portfolio: int, name: str, term: str | None = None) -> str:
        return self._sheet.link("value", self._rows[portfolio, name, term])

    def is_known(self, portfolio: int, name: str) -> bool:
        return self.record.parameters["value"][self._rows[portfolio, name, None]] is not None

    def derive(self, name: str, formula: Callable[[int], str | None]) -> None:
        """From a portfolio's number to the formula of its parameter."""
        self._formulas[name] = formula

    def _formula(self, row: int) -> str | None:
        portfolio, name, _ = self._names[row]
        return self._formulas[name](portfolio) if name in self._formulas else None

    def groups(self, sheet: Sheet, depth: int = 0) -> tuple[list[int], list[Span]]:
        """Each row's portfolio, or its node at this depth; and the rows that each of those has."""
        owner = portfolio_of_rows(sheet.table, self.width + depth).to_list()
        starts = [row for row, each in enumerate(owner) if not row or each != owner[row - 1]]
        return owner, [(first, after - 1) for first, after in pairwise([*starts, len(owner)])]

    def times_base(self, sheet: Sheet, row: int, text: str) -> str:
        return f"{text}*{sheet.cell('base_rate', row)}" if self.rated else text

    def weighted_mean(self, sheet: Sheet, span: Span) -> str:
        w, x = (sheet.link(column, *span) for column in ("weight", "observed"))
        expected = (
            f"SUMPRODUCT({w},{sheet.link('base_rate', *span)})" if self.rated else f"SUM({w})"
        )
        return f"SUMPRODUCT({w},{x})/{expected}"


def _blend(book: _Formulas, sheet: Sheet) -> None:
    def estimate(row: int) -> str:
        z, x, m = (sheet.cell(column, row) for column in ("z", "observed", "complement"))
        return f"{z}*{x}+(1-{z})*{m}"

    sheet.formulas["estimate"] = estimate
    if book.rated:
        sheet.formulas["modifier"] = lambda row: (
            f"{sheet.cell('estimate', row)}/{sheet.cell('base_rate', row)}"
        )


def _buhlmann_straub(book: _Formulas, sheet: Sheet) -> None:
    given, (portfolio, spans) = book.record.arguments, book.groups(sheet)

    def k(index: int) -> str:
        within, between = (
            book.parameter(index, f"{each}_variance") for each in ("within", "between")
        )
        return f'IF({between}>0,{within}/{between},"infinite")'

    def collective(index: int) -> str:
        z, x = (sheet.link(column, *spans[index]) for column in ("z", "observed"))
        relative = f",1/{sheet.link('base_rate', *spans[index])}" if book.rated else ""
        weighted = book.weighted_mean(sheet, spans[index])
        return (
            weighted
            if "collective" in given
            else f"IF(SUM({z})>0,SUMPRODUCT({z},{x}{relative})/SUM({z}),{weighted})"
        )

    def z(row: int) -> str:
        k, w = (
            book.parameter(portfolio[row], "k"),
            book.times_base(sheet, row, sheet.cell("weight", row)),
        )
        return f"IF(AND(ISNUMBER({k}),{w}>0),{w}/({w}+{k}),0)"

    if "k" not in given:
        book.derive("k", k)
    if given.get("collective") in (None, "'weighted'"):
        book.derive("collective", collective)
    sheet.formulas["z"] = z
    sheet.formulas["complement"] = lambda row: book.times_base(
        sheet, row, book.parameter(portfolio[row], "collective")
    )
    _blend(book, sheet)


def _limited_fluctuation(book: _Formulas, sheet: Sheet) -> None:
    given, (portfolio, spans) = book.record.arguments, book.groups(sheet)
    own_standard = "standard" not in book.record.parameters["parameter"]

    def z(row: int) -> str:
        standard = (
            sheet.cell("standard", row)
            if own_standard
            else book.parameter(portfolio[row], "standard")
        )
        volume = sheet.cell("volume", row)
        return f"IF({volume}>0,MIN(1,SQRT({volume}/{standard})),0)"

    if "complement" not in given:
        book.derive("collective", lambda index: book.weighted_mean(sheet, spans[index]))
    if not isinstance(_complement(book.record), str):
        sheet.formulas["complement"] = lambda row: book.parameter(portfolio[row], "collective")
    sheet.formulas["z"] = z
    _blend(book, sheet)


def _complement(record: Record) -> float | str | None:
    """The column with each risk's own complement, if there is one."""
    (term,) = record.predictor.terms
    assert isinstance(term, Lookup)
    return term.default


def _hierarchy(book: _Formulas, estimates: Sheet, levels: Sequence[Sheet]) -> None:
    """Each level's sheet passes its weights and means up, and its estimates down."""
    names, given = book.record.keys, book.record.arguments
    result = "modifier" if book.rated else "estimate"

    def passed_up(depth: int, span: Span) -> tuple[str, str]:
        """The weight and the mean that these nodes give their parent."""
        z, u, x = (
            levels[depth].link(c, *span) for c in ("z", "credibility_weight", "credibility_mean")
        )
        return (
            f"IF(SUM({z})>0,SUM({z}),SUM({u}))",
            f"IF(SUM({z})>0,SUMPRODUCT({z},{x})/SUM({z}),SUMPRODUCT({u},{x})/SUM({u}))",
        )

    def add(depth: int, sheet: Sheet) -> None:
        (portfolio, _), (parent, _) = book.groups(sheet), book.groups(sheet, depth)

        def z(row: int) -> str | None:
            if not book.is_known(portfolio[row], "within_variance"):
                return None
            noise = book.parameter(portfolio[row], "within_variance")
            between, *below = (
                book.parameter(portfolio[row], "between_variance", n) for n in names[depth:]
            )
            for variance in reversed(below):
                noise = f"IF({variance}>0,{variance},{noise})"
            u = sheet.cell("credibility_weight", row)
            return f"IF(AND({u}>0,{between}>0),{u}/({u}+{noise}/{between}),0)"

        def above(row: int) -> str:
            return (
                levels[depth - 1].link(result, parent[row])
                if depth
                else book.parameter(portfolio[row], "collective")
            )

        def blended(row: int) -> str:
            z, x = (sheet.cell(column, row) for column in ("z", "credibility_mean"))
            return f"{z}*{x}+(1-{z})*{above(row)}"

        sheet.formulas |= {"z": z, result: blended}
        sheet.formulas["complement"] = lambda row: book.times_base(sheet, row, above(row))
        if book.rated:
            sheet.formulas["estimate"] = lambda row: book.times_base(
                sheet, row, sheet.cell(result, row)
            )
        if depth + 1 < len(levels):
            _, children = book.groups(levels[depth + 1], depth + 1)
            for index, column in enumerate(["credibility_weight", "credibility_mean"]):
                sheet.formulas[column] = lambda row, index=index: passed_up(
                    depth + 1, children[row]
                )[index]  # type: ignore[misc]
        else:
            sheet.formulas["credibility_weight"] = lambda row: book.times_base(
                sheet, row, sheet.cell("weight", row)
            )
            sheet.formulas["credibility_mean"] = lambda row: (
                sheet.cell("observed", row)
                + (f"/{sheet.cell('base_rate', row)}" if book.rated else "")
            )

    def from_level(
        sheet: Sheet, column: str, rows: Sequence[int], *, rate: bool = False
    ) -> Callable[[int], str]:
        return lambda row: (
            book.times_base(estimates, row, sheet.link(column, rows[row]))
            if rate
            else sheet.link(column, rows[row])
        )

    for depth, sheet in enumerate(levels):
        add(depth, sheet)
        estimates.formulas[f"{names[depth]}_estimate"] = from_level(
            sheet, result, book.groups(estimates, depth + 1)[0], rate=True
        )
    for column in {"z", "complement", "estimate", result}:
        estimates.formulas[column] = from_level(levels[-1], column, range(estimates.table.height))
    tops, leaves = book.groups(levels[0])[1], book.groups(levels[-1])[1]
    if "collective" not in given:
        book.derive("collective", lambda index: passed_up(0, tops[index])[1])
    elif given["collective"] == "'weighted'":
        book.derive("collective", lambda index: book.weighted_mean(levels[-1], leaves[index]))
