"""The forecast of the graphical lasso's solver."""

from typing import Any

from ooc_precision.planning.survey import Forecast, Survey
from ooc_precision.planning.trials import forecast_by_trials


def forecast_glasso(model: Any, survey: Survey) -> Forecast:
    return forecast_by_trials(model, survey)
