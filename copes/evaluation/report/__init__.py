"""One page about runs and evaluations, which needs nothing but a browser."""

from copes.evaluation.report.charts import Curve, curve_chart
from copes.evaluation.report.page import write_report
from copes.evaluation.report.runs import validation_curve

__all__ = ["Curve", "curve_chart", "validation_curve", "write_report"]
