"""`.cred` on frames and on expressions. Nothing is computed here."""

import inspect
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec

import polars as pl

from polars_cred.capping import cap_changes
from polars_cred.common import arguments, expressions
from polars_cred.common.expressions import Operand
from polars_cred.estimation.model import Model, require_model
from polars_cred.fit import Fit
from polars_cred.models.bayes.bayes import Bayes
from polars_cred.models.buhlmann_straub import Buhlmann, BuhlmannStraub
from polars_cred.models.de_vylder import DeVylder
from polars_cred.models.evolutionary.evolutionary import Evolutionary
from polars_cred.models.hierarchical import Hierarchical
from polars_cred.models.limited_fluctuation import LimitedFluctuation
from polars_cred.models.regression.hachemeister import Hachemeister
from polars_cred.models.robust import m_scale
from polars_cred.models.robust.robust import Robust
from polars_cred.models.robust.robust_prior import RobustPrior
from polars_cred.models.robust.trimmed import Trimmed
from polars_cred.models.tariffs.additive import Additive
from polars_cred.models.tariffs.marginal_totals import MarginalTotals
from polars_cred.models.tariffs.multiplicative import Multiplicative
from polars_cred.models.tariffs.neighbours import neighbours
from polars_cred.reading.wide import from_wide
from polars_cred.validation.actual_to_expected import actual_to_expected
from polars_cred.validation.backtest import backtest
from polars_cred.validation.cross_validate import cross_validate
from polars_cred.validation.held_out import held_out
from polars_cred.validation.score import score

P = ParamSpec("P")
AnyFrame = pl.DataFrame | pl.LazyFrame


def _estimator(model: Callable[P, Model]) -> Callable[Concatenate[Any, P], AnyFrame]:
    """The method for `model(...).estimate(frame)`, with the class's own signature and help."""

    def method(self: Any, /, *args: P.args, **kwargs: P.kwargs) -> AnyFrame:
        table: AnyFrame = model(*args, **kwargs).estimate(self._frame)
        return table

    _describe(method, model, skip=0, doc=f"{inspect.getdoc(model)}\n\n{inspect.getdoc(Model)}")
    return method


def _on_frame(function: Callable[..., Any]) -> Callable[..., AnyFrame]:
    """The method for `function(frame, ...)`."""

    def method(self: Any, /, *args: Any, **kwargs: Any) -> AnyFrame:
        table: AnyFrame = function(self._frame, *args, **kwargs)
        return table

    _describe(method, function, skip=1, doc=inspect.getdoc(function))
    return method


def _describe(method: Any, source: Callable[..., Any], *, skip: int, doc: str | None) -> None:
    this = inspect.Parameter("self", inspect.Parameter.POSITIONAL_ONLY)
    parameters = list(inspect.signature(source).parameters.values())[skip:]
    method.__name__ = arguments.snake_case(source.__name__)
    method.__qualname__ = f"FrameNamespace.{method.__name__}"
    method.__signature__, method.__doc__ = inspect.Signature([this, *parameters]), doc


@pl.api.register_dataframe_namespace("cred")
@pl.api.register_lazyframe_namespace("cred")
class FrameNamespace:
    """Each estimator takes its model class's arguments, and gives its table."""

    def __init__(self, frame: AnyFrame) -> None:
        self._frame = frame

    buhlmann_straub = _estimator(BuhlmannStraub)
    buhlmann = _estimator(Buhlmann)
    de_vylder = _estimator(DeVylder)
    additive = _estimator(Additive)
    multiplicative = _estimator(Multiplicative)
    marginal_totals = _estimator(MarginalTotals)
    hierarchical = _estimator(Hierarchical)
    hachemeister = _estimator(Hachemeister)
    evolutionary = _estimator(Evolutionary)
    robust = _estimator(Robust)
    robust_prior = _estimator(RobustPrior)
    trimmed = _estimator(Trimmed)
    bayes = _estimator(Bayes)
    limited_fluctuation = _estimator(LimitedFluctuation)

    backtest = _on_frame(backtest)
    cross_validate = _on_frame(cross_validate)
    score = _on_frame(score)
    held_out = _on_frame(held_out)
    actual_to_expected = _on_frame(actual_to_expected)
    cap_changes = _on_frame(cap_changes)
    neighbours = _on_frame(neighbours)
    from_wide = _on_frame(from_wide)

    def fit(self, model: Model, *, cells: bool = True, progress: bool | None = None) -> Fit:
        """The same as `model.fit(frame)`."""
        require_model(model)
        return model.fit(self._frame, cells=cells, progress=progress)


@pl.api.register_expr_namespace("cred")
class ExprNamespace:
    """Building blocks for `select`, `agg` and `over`. They apply no input rules."""

    def __init__(self, expression: pl.Expr) -> None:
        self._expression = expression

    def weighted_mean(self, weight: Operand) -> pl.Expr:
        """Σwx/Σw over the rows that have a value and a weight; null if there are none.

        >>> frame = pl.DataFrame({"x": [1, 4, None], "w": [2, 1, 5]})
        >>> frame.select(pl.col("x").cred.weighted_mean("w")).item()
        2.0
        """
        return expressions.weighted_mean(self._expression, weight)

    def z(self, k: Operand) -> pl.Expr:
        """The credibility factor of this weight, w/(w + k). Null for a negative weight.

        >>> pl.select(pl.lit(30).cred.z(10)).item()
        0.75
        """
        return expressions.credibility_factor(self._expression, k)

    def blend(self, z: Operand, complement: Operand) -> pl.Expr:
        """z times this value, plus 1 − z times the complement.

        >>> pl.select(pl.lit(1600).cred.blend(0.5, 2500)).item()
        2050.0
        """
        return expressions.blend(self._expression, z, complement)

    def m_scale(self, c1: float = 1, c2: float = 1, weight: Operand | None = None) -> pl.Expr:
        """Künsch's robust mean T: the mean once the values are kept within (1 − c1)T and (1 + c2)T.

        Nulls are skipped. The result is null if a value or a weight is negative or not finite.

        >>> pl.DataFrame({"x": [2, 4, 40]}).select(pl.col("x").cred.m_scale()).item()
        6.0
        """
        return m_scale.m_scale(self._expression, c1, c2, weight)
