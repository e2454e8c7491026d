"""Where linear models that were pickled with release 0.1.0 look for the class of their report."""

from ooc_precision.regression.report import RegressionReport as RegressionReport
